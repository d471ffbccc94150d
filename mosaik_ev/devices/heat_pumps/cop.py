"""The coefficient of performance (COP) from the weather.

The regressions are those of Ruhnau, Hirth and Praktiknjo (2019), "Time series of heat demand and
heat pump efficiency for energy system modeling".
"""

from typing import Literal

import numpy as np

from mosaik_ev.core.arrays import Floats

Source = Literal["air", "ground"]
Sink = Literal["radiator", "floor"]

_REGRESSIONS = {"air": (6.08, -0.0941, 0.000464), "ground": (10.29, -0.2084, 0.001322)}
_HEATING_CURVES = {"radiator": (40.0, 1.0), "floor": (30.0, 0.5)}
_FIELD_SHARE = 0.85  # of the manufacturers' figures, to which the regressions were fitted
_LEAST_LIFT_KELVIN = 15.0


def cop_of(source: Source, sink: Sink, outdoor_celsius: Floats, source_celsius: Floats) -> Floats:
    """Return the kW of heat per kW of electricity, 0.85 (a + b L + c L^2).

    The lift L is the sink's temperature less the source's. It is at least 15 K, and it stops at the
    parabola's lowest point, so that more cold never raises the COP.
    """
    (a, b, c), (at_zero_celsius, slope) = _REGRESSIONS[source], _HEATING_CURVES[sink]
    sink_celsius = at_zero_celsius - slope * outdoor_celsius
    lift = np.clip(sink_celsius - source_celsius, _LEAST_LIFT_KELVIN, -b / (2 * c))
    return np.asarray(_FIELD_SHARE * (a + b * lift + c * lift**2))
