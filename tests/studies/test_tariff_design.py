import itertools
import tomllib

import numpy as np
import pytest

from mosaik_ev.core.errors import InputError
from mosaik_ev.scenario.loading import load_scenario
from mosaik_ev.studies.tariff_design import tariff_design, three_means

# Hou, Hu and Tan, "Multi-objective optimization model of collaborative WP-EV dispatch", Table 2.
LOAD = [700, 750, 850, 950, 1000, 1100, 1150, 1200, 1300, 1400, 1450, 1500]
LOAD += [1400, 1300, 1200, 1050, 1000, 1100, 1200, 1400, 1300, 1100, 900, 800]
WIND = [180, 155, 95, 125, 175, 150, 140, 95, 40, 20, 85, 95]
WIND += [70, 110, 125, 180, 185, 210, 165, 200, 115, 80, 20, 80]


@pytest.fixture
def windy_day(make_scenario):
    return make_scenario(
        time={"hours": 24}, load=[{"power_kw": LOAD}], renewable=[{"power_kw": WIND}]
    )


def squares(values, labels):
    return sum(values[labels == k].var() * np.sum(labels == k) for k in set(labels))


@pytest.mark.parametrize("seed", range(4))
def test_no_other_split_into_three_has_tighter_clusters(seed):
    values = np.random.default_rng(seed).integers(0, 12, size=7).astype(float)
    best = min(squares(values, np.array(s)) for s in itertools.product(range(3), repeat=7))
    assert squares(values, three_means(values)) == pytest.approx(best)


def test_the_peak_hours_are_those_that_hou_hu_and_tan_print(windy_day):
    periods = tariff_design(windy_day, price=0.71, spread=0.3)["periods"]
    peak = periods[periods["period"] == "peak"]
    assert peak[["start", "end"]].values.tolist() == [["08:00", "14:00"], ["19:00", "21:00"]]
    assert sorted(set(periods["price"])) == pytest.approx([0.497, 0.71, 0.923])


def test_the_written_scenario_has_the_designed_prices(windy_day, tmp_path):
    study = tariff_design(windy_day, prices=[0.1, 0.2, 0.4])
    study.write(tmp_path / "out", report=False)
    priced = load_scenario(tmp_path / "out" / "scenario")
    assert priced.prices.import_price == pytest.approx(study["steps"]["price"].to_numpy())


def test_periods_follow_the_local_clock_over_several_days_from_noon(make_scenario):
    day = [10] * 6 + [20] * 11 + [50] * 4 + [20] * 3
    time = {"start": "2025-01-06 12:00", "hours": 48, "step_minutes": 30}
    power_kw = np.roll(np.repeat(day * 2, 2), -24).tolist()
    study = tariff_design(make_scenario(time=time, load=[{"power_kw": power_kw}]), price=1)
    assert study.summary["headline"] == "The peak is 17:00-21:00, and the valley is 00:00-06:00."
    assert study.summary["centres_kw"] == {"valley": 10, "flat": 20, "peak": 50}


def test_the_file_to_paste_has_the_tariff_under_the_chosen_key(windy_day):
    study = tariff_design(windy_day, price=1, key="tariff.import_price")
    pasted = tomllib.loads(study.files["tariff.toml"].decode())
    assert pasted == {"tariff": {"import_price": study.summary["tariff"]}}


def test_a_block_has_the_mean_of_its_steps(make_scenario):
    scenario = make_scenario(time={"hours": 24}, load=[{"power_kw": list(range(24))}])
    study = tariff_design(scenario, price=1, block_minutes=480)
    assert study.summary["centres_kw"] == {"valley": 3.5, "flat": 11.5, "peak": 19.5}


def test_uncontrolled_charging_can_make_the_peak(make_scenario):
    load = [{"power_kw": [1] * 8 + [2] * 8 + [3] * 8}]
    scenario = make_scenario(time={"hours": 24}, load=load, sessions=[{}])
    for with_vehicles, period in ((False, "valley"), (True, "peak")):
        steps = tariff_design(scenario, price=1, with_vehicles=with_vehicles)["steps"]
        assert steps["period"][0] == period


def test_a_constant_load_has_no_periods(make_scenario):
    with pytest.raises(InputError, match="three periods need three"):
        tariff_design(make_scenario(load=[{"power_kw": 5}]), price=1)
