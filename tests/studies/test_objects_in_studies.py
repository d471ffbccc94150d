"""Tables, nets and strategies in memory: in studies, on workers and in checkpoints."""

import subprocess
import sys

import pandapower.networks
import pandas as pd
import pytest

from mosaik_ev import (
    InputError,
    OutputError,
    Runner,
    compare,
    load_scenario,
    plan,
    run,
    sweep,
    tariff_design,
)
from mosaik_ev.studies.bundle import Bundle, unpack

TIME = {"start": "2025-01-06 00:00", "timezone": "UTC", "step_minutes": 60, "hours": 4}
HOURS = pd.date_range("2025-01-06", periods=5, freq="h", tz="UTC")
PRICE = pd.Series([0.3, 0.1, 0.2, 0.4], HOURS[:4])
CARS = pd.DataFrame(
    {"vehicle": ["a"], "arrival": HOURS[0], "departure": HOURS[4], "energy_kwh": 10}
)


class After:
    """Charges in one step, which it finds by counting its calls."""

    def __init__(self, steps):
        self.steps = steps

    def decide(self, seen):
        self.steps -= 1
        return 10.0 * (self.steps == -1)


def document(**grid):
    fleet = {"sessions": CARS, "max_charge_kw": 10} | ({"bus": 1} if "network" in grid else {})
    return {"time": TIME, "grid": {"import_price": PRICE} | grid, "fleet": [fleet]}


def costs(study):
    return dict(zip(study["runs"]["case"], study["runs"]["cost_total"], strict=True))


def test_each_run_of_a_study_gets_its_own_copy_of_a_strategy(tmp_path):
    mine = After(1)
    variants = {"usual": {}, "double": {"grid.import_price": 2 * PRICE}}
    study = compare(document(), strategies=[mine, After(2)], variants=variants)
    expected = {"usual, After": 1, "usual, After 2": 2, "double, After": 2, "double, After 2": 4}
    assert costs(study) == pytest.approx(expected)
    assert mine.steps == 1
    assert "After 2" in (study.write(tmp_path / "out") / "report.html").read_text()


def test_two_fleets_follow_two_objects_of_one_class():
    fleets = [{"sessions": CARS, "max_charge_kw": 10, "strategy": After(n)} for n in (0, 2)]
    scenario = load_scenario(document() | {"fleet": fleets}, {"dispatch.strategy": After(3)})
    assert run(scenario).steps.ev_kw.tolist() == [10, 0, 10, 0]


def test_a_sweep_takes_objects_as_its_values():
    values = {"grid.import_price": [PRICE, 3 * PRICE], "dispatch.strategy": [After(0), After(1)]}
    assert sweep(document(), values=values)["runs"]["cost_total"].tolist() == pytest.approx(
        [3, 1, 9, 3]
    )


def test_saved_runs_serve_equal_objects_and_no_changed_one(tmp_path):
    def resumed(strategy, **grid):
        seen = []
        runner = Runner(1, checkpoints=tmp_path, progress=seen.append)
        compare(document(**grid), runner, strategies=[strategy])
        return seen[-1].resumed

    assert [resumed(After(1)), resumed(After(1), import_price=PRICE.copy())] == [0, 1]
    assert resumed(After(2)) == 0
    assert resumed(After(2), import_price=PRICE.replace(0.4, 0.5)) == 0


@pytest.mark.slow
def test_a_bundles_hash_follows_a_nets_data_and_not_its_last_power_flow():
    def hashed():
        return Bundle.of(load_scenario(document(network=net))).fingerprint()

    net = pandapower.networks.case33bw()
    first = hashed()
    net.res_bus.loc[0, "vm_pu"] = 0.5
    assert hashed() == first
    net.line.loc[3, "r_ohm_per_km"] *= 1 + 1e-12
    assert hashed() != first


@pytest.mark.slow
def test_a_written_scenario_folder_holds_its_objects_as_files(tmp_path):
    scenario = load_scenario(document(network=pandapower.networks.case33bw()))
    unpack(Bundle.of(scenario).contents(), tmp_path)
    again = load_scenario(tmp_path)
    assert again.prices.import_price.tolist() == PRICE.tolist()
    assert (again.network.bus_count, list(again.fleet.sessions.vehicle)) == (33, ["a"])


def test_a_study_replaces_neither_its_scenario_nor_a_variants_file(tmp_path):
    load = {"load": [{"power_kw": [1] * 8 + [5] * 8 + [9] * 8}], "time": TIME | {"hours": 24}}
    prices = [0.1, 0.2, 0.4]
    folder = tariff_design(load, prices=prices).write(tmp_path / "design", report=False)
    with pytest.raises(OutputError, match=r"scenario.toml is an input"):
        run(folder / "scenario", out=folder)
    with pytest.raises(OutputError, match=r"scenario.toml is an input"):
        compare(folder / "scenario", strategies=["even"]).write(folder)

    earlier = run(document(), "even").write(tmp_path / "run", report=False)
    series = {"file": earlier / "steps.csv", "column": "ev_kw"}
    study = compare(document(), variants={"more": {"load.power_kw": series}})
    with pytest.raises(OutputError, match=r"steps.csv is an input"):
        study.write(earlier)


def test_a_strategy_that_fails_on_import_is_refused_before_any_run(tmp_path):
    (tmp_path / "mine.py").write_text("import not_installed\nclass Mine: pass\n")
    with pytest.raises(InputError, match="not_installed"):
        compare(document(), strategies=["even", f"{tmp_path / 'mine.py'}:Mine"])


SCRIPT = """
import sys
import pandapower.networks, pandas as pd
import mosaik_ev

KW = {power_kw}

class Base:
    def decide(self, seen):
        return KW * (seen.step == self.step)

class At(Base):
    def __init__(self, step):
        super().__init__()
        self.step = step

if __name__ == "__main__":
    hours = pd.date_range("2025-01-06", periods=5, freq="h", tz="UTC")
    cars = pd.DataFrame(dict(vehicle=["a"], arrival=hours[0], departure=hours[4], energy_kwh=10))
    grid = dict(network=pandapower.networks.case33bw(), import_price=pd.Series(1.0, hours))
    scenario = dict(time={time}, grid=grid, fleet=[dict(sessions=cars, bus=1, max_charge_kw=10)])
    seen, decide = [], Base.decide
    runner = mosaik_ev.Runner({workers}, checkpoints="saved", progress=seen.append)
    variants = dict(all={{}}, few={{"fleet.sessions": cars.assign(energy_kwh=4)}})
    study = mosaik_ev.compare(scenario, runner, strategies=[At(1)], variants=variants)
    print(seen[-1].resumed, *sorted(study["runs"].ev_energy_kwh.round()), Base.decide is decide)
"""


@pytest.mark.slow
def test_a_scripts_objects_reach_the_workers_and_its_next_start_resumes(tmp_path):
    def printed(power_kw, workers):
        script = SCRIPT.format(power_kw=power_kw, workers=workers, time=TIME)
        (tmp_path / "study.py").write_text(script)
        done = subprocess.run(
            [sys.executable, "study.py"], cwd=tmp_path, capture_output=True, text=True, check=False
        )
        assert done.returncode == 0, done.stderr
        return done.stdout.strip()

    assert printed(10, workers=2) == "0 4.0 10.0 True"
    assert printed(10, workers=1) == "2 4.0 10.0 True"
    assert printed(7, workers=1) == "0 4.0 7.0 True"


@pytest.mark.slow
def test_a_candidates_profile_may_be_a_series():
    def front(profile):
        unit = {"rated_kw": 5, "profile": profile}
        pv = {"name": "pv", "max_units": 3, "investment_per_unit": 10, "renewable": unit}
        tables = {"load": [{"power_kw": 10}], "dispatch": {"strategy": "uncontrolled"}}
        study = plan({"time": TIME, **tables}, candidate=[pv], population=4, generations=1)
        assert study.summary["scored_in"] == "batches"
        return study["front"]

    pd.testing.assert_frame_equal(front(PRICE), front(PRICE.tolist()))
