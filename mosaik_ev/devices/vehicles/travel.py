"""When and how far people drive, drawn for many vehicles and days at once.

Times are wall-clock hours from the midnight that begins the first day.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date
from typing import Literal

import numpy as np

from mosaik_ev.core.arrays import Bools, Floats, Ints
from mosaik_ev.core.distributions import Chance, Distribution, Lognormal, Normal, Uniform, mean
from mosaik_ev.core.public_holidays import NO_COUNTRY, public_holidays
from mosaik_ev.core.records import concatenated, with_arrays

Pattern = Literal["home", "workplace", "depot", "visits"]

_HALF_HOURS = 48
_SUNDAY = 6


@dataclass(frozen=True)
class Habits:
    pattern: Pattern
    arrival_hour: Distribution
    departure_hour: Distribution | None  # None: `stay_hours` after the arrival
    distance_km: Distribution
    stay_hours: Distribution = Uniform(4, 12)  # noqa: RUF009
    weekdays: tuple[int, ...] = tuple(range(7))  # Monday is 0
    stay_home_share: float = 0.0
    charge_share: float = 1.0
    daytime_parked_share: float = 0.0
    speed_kmh: float = 40.0

    def drives_on(self, day: date, country: str = NO_COUNTRY) -> bool:
        """Whether it is one of the `weekdays`. A public holiday counts as a Sunday."""
        usually, on_sundays = day.weekday() in self.weekdays, _SUNDAY in self.weekdays
        if usually == on_sundays:  # this spares loading a calendar
            return usually
        return on_sundays if day in public_holidays(country, day.year) else usually


# The fits to the US National Household Travel Survey that Miao et al. and Wu and Hao use.
_LAST_ARRIVAL = Normal(17.6, 3.4, 5.6, 29.6)
_FIRST_DEPARTURE = Normal(7.2, 2.1, -4.8, 19.2)
_DAILY_KM = Lognormal(3.2, 0.88, 0, 200)

USUAL_HABITS = {
    "home": Habits("home", _LAST_ARRIVAL, _FIRST_DEPARTURE, _DAILY_KM, stay_home_share=0.14),
    "workplace": Habits(
        "workplace", Normal(8, 1), Normal(17, 1), _DAILY_KM, weekdays=(0, 1, 2, 3, 4)
    ),
    "depot": Habits("depot", Normal(18, 1), Normal(6.5, 0.5), Normal(120, 30, 0)),
    "visits": Habits("visits", _LAST_ARRIVAL, None, _DAILY_KM),
}


@dataclass(frozen=True, eq=False)
class Parking:
    """A row per session, by vehicle and then by time."""

    vehicle: Ints
    day: Ints  # the day whose draws made it
    arrival_h: Floats
    departure_h: Floats
    distance_km: Floats  # of the trip that follows; for visits, of the one before
    half_hour: Ints  # between a day's first and last trip, the one that it begins in, from 1; or 0
    willing: Bools  # the driver plugs in even with no need to

    @property
    def daytime(self) -> Bools:
        return self.half_hour > 0

    def select(self, rows: Ints | Bools) -> "Parking":
        return with_arrays(self, lambda values: values[rows])


@dataclass(frozen=True)
class Diary:
    """Draws with a row per vehicle and a column per day. A date always gets the same ones."""

    chance: Chance
    vehicles: int
    dates: Sequence[date]
    country: str = NO_COUNTRY  # whose public holidays apply

    def uniform(self, topic: str) -> Floats:
        columns = {
            day: self.chance.uniform(f"{topic} {day}", self.vehicles) for day in set(self.dates)
        }
        return np.column_stack([columns[day] for day in self.dates])

    def draw(self, topic: str, distribution: Distribution) -> Floats:
        return distribution.quantile(self.uniform(topic))

    def per_session(self, topic: str, parking: Parking) -> Floats:
        """Return a uniform number for each session. Any two of them are independent."""
        at = parking.vehicle, parking.day.clip(max=len(self.dates) - 1)
        first, stride = self.uniform(topic)[at], self.uniform(f"{topic} by day")[at]
        return np.asarray((first + stride * parking.half_hour) % 1)

    def times_h(self, topic: str, hour: Distribution) -> Floats:
        return self.draw(topic, hour) + 24.0 * np.arange(len(self.dates))


def draw_parking(habits: Habits, diary: Diary) -> Parking:
    usual_day = np.array([habits.drives_on(day, diary.country) for day in diary.dates])
    drives = usual_day & (diary.uniform("drives") >= habits.stay_home_share)
    distance_km = diary.draw("distance", habits.distance_km) * drives
    willing = diary.uniform("plugs in") < habits.charge_share
    if habits.pattern in ("home", "depot"):
        return _overnight(habits, diary, drives, distance_km, willing)
    arrival_h = diary.times_h("arrival", habits.arrival_hour)
    if habits.departure_hour is None:
        departure_h = arrival_h + diary.draw("stay", habits.stay_hours)
    else:
        departure_h = diary.times_h("departure", habits.departure_hour)
        departure_h += _next_day_h(habits.arrival_hour, habits.departure_hour)
    vehicle, day = np.nonzero(drives & willing if habits.pattern == "visits" else drives)
    arrival_h = np.maximum.accumulate(arrival_h, axis=1)[vehicle, day]
    next_h = np.where(np.diff(vehicle, append=-1) == 0, np.roll(arrival_h, -1), np.inf)
    departure_h = departure_h[vehicle, day].clip(arrival_h, next_h)
    per_day = distance_km[vehicle, day], np.zeros_like(day), willing[vehicle, day]
    return Parking(vehicle, day, arrival_h, departure_h, *per_day)


def plugged_hours_a_day(habits: Habits) -> float:
    """About how long a vehicle is plugged in on one of its `weekdays`, on average."""
    if habits.departure_hour is None:
        hours = min(mean(habits.stay_hours), 24)
    else:
        hours = (mean(habits.departure_hour) - mean(habits.arrival_hour)) % 24
    if habits.pattern in ("workplace", "visits"):
        return hours * (1 - habits.stay_home_share) * habits.charge_share
    driving_h = mean(habits.distance_km) / habits.speed_kmh
    away_h = min(max(24 - hours, driving_h), 24) * (1 - habits.stay_home_share)
    by_day_h = max(away_h - driving_h, 0) * habits.daytime_parked_share
    return (24 - away_h) * habits.charge_share + by_day_h


def _next_day_h(first: Distribution, second: Distribution) -> float:
    """24 where the second time of day usually comes earlier, as for a night shift."""
    middle = np.array([0.5])
    return 24.0 * bool(second.quantile(middle)[0] <= first.quantile(middle)[0])


def _overnight(
    habits: Habits, diary: Diary, drives: Bools, distance_km: Floats, willing: Bools
) -> Parking:
    """Sessions from each day's last arrival to the next first departure, and any in between."""
    assert habits.departure_hour is not None
    vehicles, days = drives.shape
    leaves_h = diary.times_h("departure", habits.departure_hour)
    back_h = diary.times_h("arrival", habits.arrival_hour)
    back_h += _next_day_h(habits.departure_hour, habits.arrival_hour)
    driving_h = np.minimum(distance_km / habits.speed_kmh, 24)
    since_h = np.full(vehicles, -24.0)
    for now in range(days):  # nobody is back before the driving is done, or leaves before then
        leaves_h[:, now] = np.maximum(leaves_h[:, now], since_h)
        back_h[:, now] = np.maximum(back_h[:, now], leaves_h[:, now] + driving_h[:, now])
        since_h = np.where(drives[:, now], back_h[:, now], since_h)

    # A session ends with each day's first trip, and one more at the end of the last day.
    vehicle, day = np.nonzero(np.column_stack([drives, np.ones(vehicles, dtype=bool)]))
    is_last, within = day == days, day.clip(max=days - 1)
    is_first = np.roll(is_last, 1)
    arrival_h = np.where(is_first, -24.0, np.roll(back_h[vehicle, within], 1))
    nights = Parking(
        vehicle,
        day,
        arrival_h,
        np.where(is_last, arrival_h.clip(24.0 * days), leaves_h[vehicle, within]),
        np.where(is_last, 0.0, distance_km[vehicle, within]),
        np.zeros_like(day),
        willing[vehicle, within] | is_first | is_last,
    )
    if not habits.daytime_parked_share:
        return nights
    from_h = leaves_h + driving_h / 2
    until_h = np.where(drives, back_h - driving_h / 2, from_h)
    by_day = [
        _daytime(habits.daytime_parked_share, diary, day, from_h[:, day], until_h[:, day])
        for day in range(days)
    ]
    return _interleaved([nights, *by_day], distance_km)


def _daytime(share: float, diary: Diary, day: int, from_h: Floats, until_h: Floats) -> Parking:
    """Draw each half hour as parked with probability `share`. Adjacent ones form a session."""
    parked = diary.chance.uniform(f"parked {diary.dates[day]}", diary.vehicles, _HALF_HOURS) < share
    edges = np.diff(parked.astype(np.int8), axis=1, prepend=np.int8(0), append=np.int8(0))
    (vehicle, begin), (_, end) = np.nonzero(edges > 0), np.nonzero(edges < 0)
    origin_h = np.floor(from_h[vehicle] * 2) / 2
    arrival_h = np.maximum(origin_h + begin / 2, from_h[vehicle])
    departure_h = np.minimum(origin_h + end / 2, until_h[vehicle])
    yes = np.ones(len(vehicle), dtype=bool)
    sessions = Parking(vehicle, day * yes, arrival_h, departure_h, 0.0 * yes, begin + 1, yes)
    return sessions.select(departure_h > arrival_h + 1e-9)


def _interleaved(parts: list[Parking], distance_km: Floats) -> Parking:
    """Half of a day's distance is driven in its first trip and half in its last (Miao et al.)."""
    sessions = concatenated(parts)
    sessions = sessions.select(np.lexsort((sessions.daytime, sessions.day, sessions.vehicle)))
    before_daytime = np.roll(sessions.daytime, -1)
    halved = np.flatnonzero(sessions.daytime != before_daytime)
    sessions.distance_km[halved] = distance_km[sessions.vehicle[halved], sessions.day[halved]] / 2
    return sessions
