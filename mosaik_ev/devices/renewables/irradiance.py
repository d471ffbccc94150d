"""The sun's position, and measured irradiance resampled to follow it."""

from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from mosaik_ev.core.arrays import Floats
from mosaik_ev.core.clock import Clock
from mosaik_ev.devices.inputs import Inputs
from mosaik_ev.devices.renewables.table import PvTable
from mosaik_ev.io.keys import Key, dotted
from mosaik_ev.io.notes import Notes
from mosaik_ev.io.resampling import held_intervals
from mosaik_ev.io.series import Kind, SeriesFile, row_intervals

_FINE_SECONDS = 300  # files are often stamped at five or ten past the hour
_CLEANEST_TURBIDITY = 2.0  # Linke's factor of very clean, dry air


@lru_cache(maxsize=8)
def sky(clock: Clock, parts: int, latitude: float, longitude: float, margin: int = 0) -> Any:
    """The sun's `zenith` and `azimuth`, the clear sky's `ghi`, and the `most_dni` of any sky.

    There is a row for the middle of each of a step's `parts`, and `margin` more at either end.
    """
    from pvlib.location import Location

    seconds = (np.arange(-margin, clock.steps * parts + margin) + 0.5) * clock.step_seconds / parts
    times = clock.start + pd.to_timedelta(seconds, unit="s")
    place = Location(latitude, longitude, altitude=0)
    sun = place.get_solarposition(times)
    clear = place.get_clearsky(times, solar_position=sun)
    clean = place.get_clearsky(times, solar_position=sun, linke_turbidity=_CLEANEST_TURBIDITY)
    return sun[["zenith", "azimuth"]].assign(ghi=clear.ghi, most_dni=clean.dni)


def measured_ghi(table: PvTable, key: Key, inputs: Inputs) -> tuple[Floats, Any]:
    """The horizontal irradiance in W/m2 for equal parts of every step, and the `sky` for those.

    Each value is a mean, and is spread over its own interval as the clear sky is. If it were held
    instead, the minutes after sunrise would get more light than so low a sun can give.
    """
    clock, spec, problems = inputs.clock, table.irradiance, len(inputs.problems)
    parts = -(-clock.step_seconds // _FINE_SECONDS)
    seconds = clock.step_seconds / parts
    read = (spec, Kind.IRRADIANCE, (*key, "irradiance"), -20, 1500)
    per_step = inputs.series(*read).clip(0)
    mean, middle_s = np.repeat(per_step, parts), (np.arange(clock.steps * parts) + 0.5) * seconds
    if isinstance(spec, SeriesFile) and len(inputs.problems) == problems:
        from_s, until_s = inputs.remember(
            ("intervals", repr(spec)),
            lambda notes: row_intervals(spec, Kind.IRRADIANCE, parts, clock, inputs.folder, notes),
        )
        if seconds.is_integer() and clock.steps > 1:
            fine = replace(clock, step_seconds=int(seconds), steps=len(middle_s))
            mean = replace(inputs, clock=fine, notes=Notes()).series(*read).clip(0)
    else:
        steps_s = np.arange(clock.steps + 1.0) * clock.step_seconds
        held_s = held_intervals(steps_s, per_step, middle_s)
        from_s = np.fmin(held_s[0], steps_s[:-1].repeat(parts))
        until_s = np.fmax(held_s[1], steps_s[1:].repeat(parts))
    from_s = np.minimum(from_s, middle_s - seconds / 2)
    until_s = np.maximum(until_s, middle_s + seconds / 2)

    # An interval may reach beyond the horizon. One day of it is enough to estimate its mean.
    margin = int(
        np.ceil(min(max(-from_s.min(), until_s.max() - clock.hours * 3600), 86400) / seconds)
    )
    sun = sky(clock, parts, table.latitude, table.longitude, margin)
    edges_s = (np.arange(len(sun) + 1) - margin) * seconds
    area = np.append(0, sun.ghi.cumsum() * seconds)
    from_s, until_s = (edge_s.clip(edges_s[0], edges_s[-1]) for edge_s in (from_s, until_s))
    clear_sum = np.interp(until_s, edges_s, area) - np.interp(from_s, edges_s, area)
    clear_mean, sun = clear_sum / (until_s - from_s), sun.iloc[margin : len(sun) - margin]
    night = clear_mean < 1e-6
    ghi = mean * np.divide(sun.ghi.to_numpy(), clear_mean, out=np.ones(len(mean)), where=~night)
    if ghi[night].sum() > 0.02 * ghi.sum():
        text = "there is irradiance at night; check its time zone and the longitude"
        inputs.notes.warn(dotted(key), text)
    return ghi, sun
