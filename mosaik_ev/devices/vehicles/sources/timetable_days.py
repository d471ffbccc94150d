"""The trips on the days around the horizon, where a timetable does not have them."""

import numpy as np
import pandas as pd

from mosaik_ev.core.arrays import Bools, Floats, Ints
from mosaik_ev.core.clock import Clock
from mosaik_ev.core.listing import listed

_DAYS = np.arange(1.0, 4.0)  # as far as a run-in reaches


def repeated_days(
    vehicle: Ints, leaves_h: Floats, back_h: Floats, is_open: Bools, clock: Clock
) -> tuple[Ints, Floats]:
    """Return the trips to repeat outside the horizon, and the hours by which each one moves.

    A horizon that ends in the night holds a day's charging only with the rest of the night before,
    and the departures of the next morning. So a timetable that lacks those days repeats its first
    and its last. Only trips that are `is_open` do, since `soc_initial` says how a vehicle begins.
    """
    if not (clock.covers_a_day and is_open.any()):
        return np.zeros(0, dtype=np.int64), np.zeros(0)

    def of_vehicle(values: Floats, how: str) -> Floats:
        return np.asarray(pd.Series(values).groupby(vehicle).agg(how), dtype=float)

    hours, first_h = clock.hours, of_vehicle(leaves_h, "min")
    # A repeated trip must not overlap one of the vehicle's own, or leave among the file's.
    after = is_open & (leaves_h >= hours - 24) & (of_vehicle(leaves_h, "max") < hours)[vehicle]
    after &= leaves_h + 24 >= of_vehicle(back_h, "max")[vehicle]
    after &= leaves_h.max() < leaves_h[after].min(initial=np.inf) + 24
    before = is_open & (leaves_h < min(leaves_h.min(), 0) + 24) & (back_h - 24 <= first_h[vehicle])

    home_h = of_vehicle(np.where(leaves_h < hours, back_h, np.nan), "max")
    next_h = np.select([leaves_h >= hours, after], [leaves_h, leaves_h + 24], np.nan)
    is_cut = (home_h > 0) & (of_vehicle(next_h, "min") > hours)
    before &= (back_h.min() > 0) & ((is_cut & (first_h > 0)).mean() > 0.5)
    after &= before.any() | ((is_cut & (home_h <= hours)).mean() > 0.5)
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
    is_over = departure.max() < max(clock.start, clock.end - pd.Timedelta(days=1))
    last = arrival.groupby(trips["vehicle"]).max()
    stays = last[last > clock.start] <= clock.end
    if not has_after and (is_over or stays.mean() > 0.5):
        who = "no vehicle leaves" if stays.all() else "most vehicles do not leave"
        left = departure[departure < clock.end].max()
        texts.append(
            f"{who} again after {left:%Y-%m-%d %H:%M}, so they may charge "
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
