"""The trips on the days around the horizon, where a timetable does not have them."""

import numpy as np
import pandas as pd

from mosaik_ev.core.arrays import Bools, Floats, Ints
from mosaik_ev.core.clock import Clock
from mosaik_ev.core.listing import listed
from mosaik_ev.devices.vehicles.travel_energy import elapsed_share

_DAYS = np.arange(1.0, 4.0)  # as far as a run-in reaches
_MUCH_OF_A_NIGHT = 0.25


def repeated_days(
    vehicle: Ints, leaves_h: Floats, back_h: Floats, is_open: Bools, hours: float
) -> tuple[Ints, Floats]:
    """Return the trips to repeat outside the horizon, and the hours by which each one moves.

    A horizon that ends in the night holds a day's charging only with the rest of the night before,
    and the departures of the next morning. So the first day is repeated if no trip has ended before
    the start, and the last day if none leaves after the end. Only trips that are `is_open` repeat,
    since a given `soc_initial` says how a vehicle begins.
    """
    none = np.zeros(0, dtype=np.int64), np.zeros(0)
    if hours < 24 or not is_open.any():
        return none
    trips = pd.DataFrame({"leaves_h": leaves_h, "back_h": back_h}).groupby(vehicle)
    # A repeated trip must not overlap one of the vehicle's own.
    before = is_open & (back_h - 24 <= trips["leaves_h"].min().to_numpy()[vehicle])
    after = is_open & (leaves_h + 24 >= trips["back_h"].max().to_numpy()[vehicle])
    before &= (back_h.min() > 0) & (leaves_h < min(leaves_h.min(), 0) + 24)
    after &= (leaves_h.max() < hours) & (leaves_h >= hours - 24)
    next_h = np.select([leaves_h >= hours, after], [leaves_h, leaves_h + 24], np.nan)
    next_h = pd.Series(next_h).groupby(vehicle).min().to_numpy()
    home_h = pd.Series(np.where(leaves_h < hours, back_h, np.nan)).groupby(vehicle).max().to_numpy()
    is_cut = (home_h > 0) & (home_h < next_h)
    is_cut &= elapsed_share(home_h, next_h, hours) < 1 - _MUCH_OF_A_NIGHT
    if is_cut.mean() <= 0.5:
        return none
    rows = np.r_[np.flatnonzero(before), np.flatnonzero(after)]
    shift_h = np.repeat([-24.0, 24.0], [before.sum(), after.sum()])
    return np.tile(rows, len(_DAYS)), np.outer(_DAYS, shift_h).ravel()


def warnings_of_ends(trips: pd.DataFrame, shift_h: Floats, clock: Clock) -> list[str]:
    """Say which days are repeated, and where missing trips can make a depot seem to need less."""
    departure, arrival, texts = trips["departure"], trips["arrival"], []
    if not ((departure < clock.end) & (arrival >= clock.start)).any():
        return []  # the reader has said so
    has_before, has_after = (shift_h < 0).any(), (shift_h > 0).any()
    if has_before or has_after:
        days = ["its first day before the start"] * bool(has_before)
        days += ["its last day after the end"] * bool(has_after)
        texts.append(
            f"the horizon ends in the night, so the timetable repeats {' and '.join(days)}. "
            "Add those days' own trips, or give soc_initial."
        )
    # A night bus that is still out at the end does not tell when the others leave.
    is_over = departure.max() < max(clock.start, clock.end - pd.Timedelta(days=1))
    if not has_after and (is_over or (departure.max() < clock.end and arrival.max() <= clock.end)):
        texts.append(
            f"no vehicle leaves again after {departure.max():%Y-%m-%d %H:%M}, so they may charge "
            "until the horizon ends, and nothing is required for a next trip. That can size a "
            "depot wrongly. Add each vehicle's next trip."
        )
    away = trips["vehicle"][(departure < clock.end) & (arrival > clock.end)]
    if len(away) and departure.min() > clock.start and not has_before:
        texts.append(
            f"no trip comes before the horizon, and it ends with {listed(away, 5)} on the road, so "
            "the run does not recharge that driving. Add the trips of the day before."
        )
    return texts
