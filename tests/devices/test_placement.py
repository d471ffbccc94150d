"""One table that places many loads or units."""

import pytest

from mosaik_ev import InputError, run

FEEDER = {"network": "case33bw", "load_scale": 0}
BATTERY = {"capacity_kwh": 10, "max_charge_kw": 5}


def test_a_list_of_buses_gets_a_unit_each_and_then_further_ones_in_turn(make_scenario):
    tables = {"storage": [BATTERY | {"name": "b", "buses": [4, 9], "count": 3}]}
    tables["renewable"] = [{"power_kw": 2, "buses": [7, 8]}]
    units = run(make_scenario(grid=FEEDER, **tables), "uncontrolled").units
    assert dict(zip(units.device, units.bus, strict=True)) == {
        "b-1": 4,
        "b-2": 9,
        "b-3": 4,
        "renewable1-1": 7,
        "renewable1-2": 8,
    }


def test_one_table_gives_what_a_table_for_each_bus_gives(make_scenario):
    kinds = {"load": {"power_kw": [9, 1, 30, 2]}, "renewable": {"power_kw": 6}, "storage": BATTERY}
    one = {key: [table | {"buses": [5, 17, 30]}] for key, table in kinds.items()}
    many = {key: [table | {"bus": bus} for bus in (5, 17, 30)] for key, table in kinds.items()}
    first, second = (
        run(make_scenario(grid=FEEDER, **t), "uncontrolled").steps for t in (one, many)
    )
    assert list(first.load_kw) == [27, 3, 90, 6]
    for column in ("import_kw", "storage_kw", "vm_min_pu"):
        assert list(first[column]) == pytest.approx(list(second[column]))


def test_tables_with_the_same_count_equip_the_same_buses_once_each(make_scenario):
    tables = {"storage": [BATTERY | {"count": 15}], "renewable": [{"power_kw": 2, "count": 15}]}
    units = make_scenario(grid=FEEDER, **tables).units
    batteries, plants = (units.bus[units.rows[key]].tolist() for key in ("storage", "renewable"))
    assert batteries == plants
    assert len(set(batteries)) == 15


def test_a_count_alone_multiplies_a_load_on_a_single_bus(make_scenario):
    assert list(make_scenario(load=[{"power_kw": 1.5, "count": 4}]).loads.total_kw) == [6] * 4


@pytest.mark.parametrize(
    ("tables", "says"),
    [
        ([{"bus": 3, "buses": [4]}], "bus has no effect with buses"),
        ([{"buses": [4, 99]}], "storage.0.buses: .*99"),
        ([{"name": "b", "count": 2}, {"name": "b-2", "bus": 3}], "two units are named 'b-2'"),
        ([{"count": 10**7}], "count"),
    ],
)
def test_a_placement_that_cannot_be_made_is_refused(make_scenario, tables, says):
    with pytest.raises(InputError, match=says):
        make_scenario(grid=FEEDER, storage=[BATTERY | table for table in tables])
