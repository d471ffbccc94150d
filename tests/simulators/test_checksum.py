"""The check that separate processes hold the same scenario."""

from dataclasses import dataclass, replace

import mosaik
import pandapower as pp
import pandapower.networks
import pandas as pd
import pytest

from mosaik_ev import InputError, Scenario, add_scenario, load_scenario
from mosaik_ev.simulators.agreement import checksum

DOCUMENT = {
    "time": {"start": "2025-01-06 00:00", "timezone": "UTC", "step_minutes": 60, "hours": 4},
    "grid": {"network": "case33bw"},
    "load": [{"bus": 3, "power_kw": 10}],
    "outage": [{"start": "2025-01-06 01:00", "hours": 1}],
}


@pytest.mark.parametrize(
    "change",
    [
        {"grid.slack_vm_pu": 1.02},
        {"load.bus": 4},
        {"load.name": "shop"},
        {"outage.hours": 2},
        {"time.timezone": "Europe/London"},
        {"forecast.load.error": 0.1},
        {"dispatch.strategy": "even"},
        {"seed": 1},
    ],
)
def test_any_changed_key_changes_the_checksum(change):
    assert checksum(load_scenario(DOCUMENT)) != checksum(load_scenario(DOCUMENT, change))


@pytest.mark.slow
def test_a_networks_data_counts_and_its_folder_does_not(tmp_path):
    net, sums = pandapower.networks.case33bw(), []
    for folder, length_km in (("a", 1.0), ("b", 1.0), ("c", 1.001)):
        (tmp_path / folder).mkdir()
        net.line.loc[5, "length_km"] = length_km
        pp.to_json(net, str(tmp_path / folder / "net.json"))
        scenario = load_scenario(DOCUMENT, {"grid.network": "net.json"}, folder=tmp_path / folder)
        sums.append(checksum(scenario))
    assert sums[0] == sums[1] != sums[2]


def test_a_field_that_is_added_later_is_covered():
    @dataclass(frozen=True, eq=False)
    class Later(Scenario):
        __module__ = Scenario.__module__
        heat_kw: float = 0.0

    later = Later(**vars(load_scenario(DOCUMENT)))
    assert checksum(later) != checksum(replace(later, heat_kw=1.0))


def test_another_process_is_not_started_without_the_scenarios_objects():
    price = pd.Series(0.1, pd.date_range("2025-01-06", periods=4, freq="h"))
    scenario = load_scenario(DOCUMENT, {"grid.import_price": price})
    refused = pytest.raises(InputError, match=r"cannot take grid.import_price \(Series\)")
    with mosaik.World({}, skip_greetings=True, configure_logging=False) as world, refused:
        add_scenario(world, scenario, processes={"grid": "cmd"})
