"""Size limits apply to the sum over all tables, and hold before anything is drawn."""

import pytest

from mosaik_ev.core import sizes
from mosaik_ev.core.distributions import Chance
from mosaik_ev.core.errors import InputError
from mosaik_ev.devices.inputs import Inputs
from mosaik_ev.devices.vehicles.sources.reading import FleetReading
from mosaik_ev.devices.vehicles.sources.size import FleetSize, expected_size
from mosaik_ev.devices.vehicles.table import FleetTable


@pytest.mark.parametrize(
    ("vehicles", "time", "said"),
    [
        (1_000_000, {"hours": 24}, "8,000,000 sessions in all fleets"),
        (1_000_000, {"hours": 1}, "with the days around the horizon"),
        (30_000, {"hours": 24, "step_minutes": 1}, "vehicle-steps"),
    ],
)
def test_fleets_that_are_too_large_together_are_not_drawn(
    make_scenario, monkeypatch, vehicles, time, said
):
    monkeypatch.setattr(Chance, "uniform", lambda *_: pytest.fail("vehicles were drawn"))
    with pytest.raises(InputError, match=said):
        make_scenario(time=time, fleet=[{"generate": {"vehicles": vehicles}}] * 8)


def test_the_sessions_of_files_count_together_and_are_refused_once(make_scenario, monkeypatch):
    monkeypatch.setattr(sizes, "MAX_SESSIONS", 5)
    with pytest.raises(InputError, match="6 sessions in all fleets") as refused:
        make_scenario(sessions=[{}] * 3, fleet=[{"sessions": "sessions.csv"}] * 4)
    assert str(refused.value).count("limit") == 1


@pytest.mark.parametrize(
    "generate",
    [
        *({"pattern": pattern} for pattern in ("home", "workplace", "depot", "visits")),
        {"charge_share": 0.3},
        {"daytime_parked_share": 0.8},
    ],
)
def test_the_estimate_of_vehicle_steps_is_a_little_below_their_count(make_scenario, generate):
    table = {"generate": generate | {"vehicles": 300}}
    scenario = make_scenario(time={"hours": 168, "step_minutes": 5}, fleet=table)
    inputs = Inputs(scenario.clock, scenario.source.folder, "", 0, notes=None)
    fleet = FleetReading(FleetTable.model_validate(table), 0, (), inputs, True)
    counted = FleetSize.of(scenario.fleet.sessions, scenario.clock).vehicle_steps
    assert 0.7 * counted < expected_size([fleet], []).vehicle_steps < counted


@pytest.mark.parametrize(
    ("table", "keys"),
    [
        ("load", {"power_kw": 1}),
        ("renewable", {"power_kw": 1}),
        ("storage", {"capacity_kwh": 1, "max_charge_kw": 1}),
        ("fleet", {"aggregate": {"vehicles": 1}, "capacity_kwh": 1, "max_charge_kw": 1}),
    ],
)
def test_the_series_of_repeated_tables_count_together(make_scenario, table, keys):
    with pytest.raises(InputError, match="series are more than the limit of 200,000,000"):
        make_scenario({table: [keys] * 400}, time={"hours": 8760, "step_minutes": 1})


@pytest.mark.slow
def test_the_columns_of_a_file_of_loads_count_together(make_scenario):
    header = ",".join(f"bus {bus}" for bus in range(250))
    files = {"loads.csv": f"time,{header}\n2025-01-06 00:00{',1' * 250}\n"}
    grid = {"network": "create_kerber_vorstadtnetz_kabel_1", "load_kw": {"file": "loads.csv"}}
    with pytest.raises(InputError, match="columns are more than the limit"):
        make_scenario(time={"hours": 16_000, "step_minutes": 1}, grid=grid, files=files)
