"""What the trips ahead require of a charging session."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis.strategies import floats

from mosaik_ev.devices.vehicles.travel_energy import before_taper_kwh, tapered_kwh


@pytest.mark.parametrize(
    ("taper", "back_kwh"),
    [
        ({}, 90 - 50),
        # Above 50 kWh the power is 100 kW less the energy, so what is missing falls by e an hour.
        ({"taper_soc": 0.5, "taper_end_share": 0}, 100 - 10 * math.e),
    ],
)
def test_what_a_short_stop_cannot_charge_is_required_before_it(make_scenario, taper, back_kwh):
    """The horizon ends on a trip of 20 kWh. An hour at 50 kW follows, and then one of 90 kWh."""
    trips = [
        {"departure": 3, "arrival": 5, "trip_kwh": 20},
        {"departure": 6, "arrival": 8, "trip_kwh": 90},
    ]
    fleet = {"capacity_kwh": 100, "max_charge_kw": 50, "soc_initial": 0.1} | taper
    sessions = make_scenario(trips=trips, fleet=fleet).fleet.sessions
    assert sessions.target_kwh[0] == pytest.approx(back_kwh + 20)


@given(floats(0, 100), floats(0, 100), floats(0, 0.02))
def test_tracing_a_taper_back_undoes_it(from_kwh, gain_kwh, fall_per_kwh):
    fall_per_kwh = round(fall_per_kwh * 0.99, 4)
    start, *session = np.array([[from_kwh], [gain_kwh], [50], [fall_per_kwh]])
    assert before_taper_kwh(tapered_kwh(start, *session), *session) == pytest.approx(
        start, abs=1e-6
    )
