"""What the end of the horizon requires of an aggregate. Expected values are worked by hand."""

import pytest

from mosaik_ev import run

PRICES = {"default": 0.3, "periods": [{"start": "00:00", "end": "06:00", "value": 0.1}]}
PARKED = {"default": 1, "periods": [{"start": "08:00", "end": "18:00", "value": 0.1}]}


@pytest.fixture
def commuters(make_scenario):
    """600 kWh with a target of 540. From 08:00 to 18:00 they use 18 kW, and can charge 10 kW."""

    def make(hour, hours=24, cyclic=False, **keys):
        fleet = {"capacity_kwh": 60, "max_charge_kw": 10, "charge_efficiency": 1, "soc_target": 0.9}
        fleet["aggregate"] = {"vehicles": 10, "parked_share": PARKED, "speed_kmh": 10}
        time = {"start": f"2025-01-14 {hour:02}:00", "hours": hours, "cyclic": cyclic}
        fleet |= {"kwh_per_km": 0.2} | keys
        return make_scenario(time=time, grid={"import_price": PRICES}, fleet=fleet)

    return make


@pytest.mark.parametrize("cyclic", [False, True])
@pytest.mark.parametrize("hour", [0, 12, 18])
def test_uncontrolled_charging_replaces_a_day_s_driving_from_any_start(commuters, hour, cyclic):
    summary = run(commuters(hour, cyclic=cyclic), "uncontrolled").summary
    assert summary["failures"] == []
    assert summary["ev_energy_kwh"] == pytest.approx(180)


@pytest.mark.parametrize(
    ("hour", "hours", "required_kwh", "kept_kwh"),
    [
        (0, 24, 540, 540),
        (12, 24, 508, 508),
        (0, 12, 508, 508),
        (0, 42, 460, 460),
        (12, 36, 540, 508),
    ],
)
def test_the_end_requires_the_target_less_the_driving_not_yet_recharged(
    commuters, hour, hours, required_kwh, kept_kwh
):
    sessions = commuters(hour, hours).fleet.sessions
    assert sessions.target_kwh == pytest.approx([required_kwh])
    assert sessions.keep_kwh == pytest.approx([kept_kwh])


@pytest.mark.parametrize("keys", [{"soc_initial": 0.5}, {"max_charge_kw": 1}])
def test_a_stated_start_or_chargers_that_never_catch_up_leave_the_whole_target(commuters, keys):
    assert commuters(12, **keys).fleet.sessions.target_kwh == pytest.approx([540])


@pytest.mark.slow
@pytest.mark.parametrize("hour", [0, 12, 18])
def test_a_cyclic_day_buys_all_its_driving_at_night_from_any_start(commuters, hour):
    summary = run(commuters(hour, cyclic=True), "optimal").summary
    assert summary["failures"] == []
    assert summary["cost_total"] == pytest.approx(180 * 0.1, abs=1e-3)
