"""From [time] to a Clock, and from written times to its steps."""

from datetime import UTC, datetime

import pandas as pd

from mosaik_ev.core.clock import Clock
from mosaik_ev.core.errors import InputError
from mosaik_ev.core.sizes import MAX_STEPS, check_size
from mosaik_ev.io.timezones import find_zone, zone_remedy

_YEARS = range(1900, 2200)


def check_zone(name: str) -> None:
    """The results repeat this name, so unlike a file's it must be spelt as IANA does."""
    if getattr(find_zone(name), "key", None) != name:
        raise InputError(f"{name!r} is not the name of a time zone; {zone_remedy(name)}")


def localise(moment: datetime, timezone: str) -> pd.Timestamp:
    """A time with no offset must occur exactly once on that zone's clocks."""
    if moment.year not in _YEARS:
        raise InputError(f"the year {moment.year} is not in {_YEARS[0]}-{_YEARS[-1]}")
    if moment.tzinfo is None:
        moment = datetime.combine(moment.date(), moment.time())
        zone = find_zone(timezone)
        first, second = (moment.replace(tzinfo=zone, fold=fold) for fold in (0, 1))
        if first.astimezone(UTC).astimezone(zone).replace(tzinfo=None) != moment:
            raise InputError(f"clocks in {timezone} skip {moment}; choose another time")
        if first.utcoffset() != second.utcoffset():
            raise InputError(
                f'clocks in {timezone} show {moment} twice; write "{first}" or "{second}"'
            )
        moment = first
    return pd.Timestamp(moment.astimezone(UTC)).as_unit("ns").tz_convert(timezone)


def whole_seconds(step_minutes: float) -> int:
    seconds = round(step_minutes * 60)
    if seconds < 1 or abs(seconds - step_minutes * 60) > 0.01:
        raise InputError(f"{step_minutes:g} minutes are not a whole number of seconds")
    return seconds


def whole_steps(hours: float, step_seconds: int) -> int:
    steps = round(hours * 3600 / step_seconds)
    if steps < 1 or abs(steps * step_seconds - hours * 3600) > 0.5:
        nearest = max(steps, 1) * step_seconds / 3600
        raise InputError(
            f"{hours:g} hours are not a whole number of {step_seconds / 60:g}-minute steps; "
            f"write {nearest:.7g}, or change time.step_minutes"
        )
    return steps


def make_clock(start: pd.Timestamp, step_seconds: int, hours: float, cyclic: bool) -> Clock:
    steps = whole_steps(hours, step_seconds)
    check_size(steps, MAX_STEPS, "steps", "use fewer hours or longer steps")
    if start.year + hours / 8760 > _YEARS.stop:
        raise InputError(f"the horizon ends after the year {_YEARS[-1]}")
    return Clock(start, step_seconds, steps, cyclic)


def step_of(moment: datetime, clock: Clock) -> int:
    """The step that begins at this time. It may lie outside the horizon."""
    seconds = (localise(moment, clock.timezone) - clock.start).total_seconds()
    step = int(seconds // clock.step_seconds)
    if step * clock.step_seconds != seconds:
        before, after = (f"{clock.time_of(near):%Y-%m-%d %H:%M}" for near in (step, step + 1))
        raise InputError(
            f'{moment} lies within a step; write "{before}" or "{after}", or shorten '
            "time.step_minutes"
        )
    return step
