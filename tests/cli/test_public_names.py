"""What the first release promised. Names may be added here, and never removed or changed."""

import dataclasses
import inspect
import re
from functools import reduce
from pathlib import Path

import pytest
import typer

import mosaik_ev
from mosaik_ev.cli.app import app
from mosaik_ev.studies.checking import STUDIES
from mosaik_ev.studies.reproduce.paper import Variation
from mosaik_ev.studies.runner import Progress

DOCS = Path(__file__).parents[2] / "docs"
STUDY = "scenario, runner=None, **given"
SIGNATURES = {
    "load_scenario": "source, overrides=None, *, folder=None",
    "run": "scenario, strategy=None, *, schedule=None, out=None, exact=False, progress=None, "
    "report=True, table_format='csv', recheck=True, unbalanced=False, measured=None, spans=False",
    "export": "results, to, out, **options",
    "add_scenario": "world, scenario, strategy=None, *, schedule=None, grid=None, foreign=None, "
    "processes=None, timeout_seconds=..., vehicles=False, exact=False, progress=None, name='ev'",
    **dict.fromkeys(["compare", "sweep", "monte_carlo", "pareto"], STUDY),
    **dict.fromkeys(["outages", "hosting", "reinforce", "plan"], STUDY),
    "tariff_design": "scenario, **given",
    "reproduce": "paper, runner=None, *, quick=False, overrides=None",
    "Action": "vehicle_kw, store_kw=None, generator_kw=None, renewable_kw=None",
    "Runner": "workers=None, scheduler=None, checkpoints=None, progress=None",
    "Results.load": "folder",
    "Results.write": "self, folder, report=True, table_format='csv'",
    "Results.table": "self, name",
    "Results.blocks": "self, name",
    "Study.load": "folder",
    "Study.write": "self, folder, report=True",
    "Simulation.run": "self, recheck=True, unbalanced=False, **options",
    "Simulation.results": "self, recheck=True, unbalanced=False",
}
ATTRIBUTES = {
    "Scenario": "",
    "Results": "summary inputs passed lasts table_names figures",
    "Study": "summary tables runs files kind figures",
    "Simulation": "world scenario until fleet units profiles dispatcher grid buses "
    "vehicles requests",
    "Observation": "step time step_hours vehicles present bus energy_kwh capacity_kwh needed_kwh "
    "hours_left max_charge_kw max_discharge_kw urgent_kw import_price export_price load_kw "
    "renewable_kw stores store_kwh generators generator_on renewables buses branches islanded "
    "measurement last_cost max_import_kw max_export_kw stations station station_max_kw",
}
EXIT_STATUS = {
    "MosaikEvError": 3,
    "InputError": 2,
    "OutputError": 2,
    "SolverError": 3,
    "SimulationError": 3,
}
WRITING = "--set --out --open --no-report"
RUNNING = f"{WRITING} --workers --scheduler --fresh"
FLAGS = {
    "run": f"{WRITING} --strategy --exact --parquet --measured",
    "export": "--to --out --unit --volts --limit-kw --crs --accept-rise",
    "validate": f"{WRITING} --strategy --exact --parquet --schedule --unbalanced",
    "init": "--example -e",
    "examples": "",
    "check": "--set",
    "report": "--open",
    "compare": f"{RUNNING} --strategy --keep-results",
    "sweep": f"{RUNNING} --strategy",
    "monte-carlo": f"{RUNNING} --strategy --draws",
    "pareto": f"{RUNNING} --objective",
    "outages": f"{RUNNING} --strategy --hours",
    "hosting": f"{RUNNING} --strategy --draws --network",
    "reinforce": f"{RUNNING} --strategy --network",
    "plan": f"{RUNNING} --strategy",
    "tariff-design": WRITING,
    "reproduce": f"{RUNNING} --quick --vary",
}
STUDY_KEYS = {
    "compare": "strategies variants keep_results",
    "sweep": "strategies variants values combine",
    "monte_carlo": "strategies variants draws confidence quantiles figures",
    "pareto": "objectives weights method points first population generations",
    "outages": "hours lines every_hours hold_hours transformers restore tie_lines "
    "emergency_loading_percent emergency_transformer_loading_percent emergency_vm_min_pu "
    "emergency_vm_max_pu",
    "hosting": "strategies variants fleet max_vehicles draws holding_share resolution ignore "
    "exempt_existing networks",
    "reinforce": "strategies variants networks stages line transformer area tap_cost volt_var_cost "
    "measures max_parallel discount_rate lifetime_years max_trials",
    "plan": "candidate given_plans search max_sites population generations "
    "crossover_probability mutation_probability weights discount_rate "
    "lifetime_years rated_kw island_hours islands_per_day pay_for_discharge "
    "value_stored_energy",
    "tariff_design": "price spread prices block_minutes with_vehicles key",
}


def test_the_exported_names_are_those_pinned_here_and_those_in_the_manual():
    pinned = {name.partition(".")[0] for name in (*SIGNATURES, *ATTRIBUTES, *EXIT_STATUS)}
    assert set(mosaik_ev.__all__) == pinned
    described = re.findall(r"^### `(\w+)`", (DOCS / "python.md").read_text("utf-8"), re.MULTILINE)
    assert set(described) == pinned | {"ChargingEnv", "ChargingVectorEnv"}


@pytest.mark.parametrize("name", SIGNATURES)
def test_a_call_that_worked_still_does(name):
    """A default of `...` is free to change. New parameters must be optional, and come last."""
    now = inspect.signature(reduce(getattr, name.split("."), mosaik_ev)).parameters
    promised = inspect.signature(eval(f"lambda {SIGNATURES[name]}: None")).parameters
    for position, (key, parameter) in enumerate(promised.items()):
        assert parameter.default in (..., now[key].default), key
        if parameter.kind == parameter.POSITIONAL_OR_KEYWORD:
            assert (list(now)[position], now[key].kind) == (key, parameter.kind)
    assert all(now[key].default is not now[key].empty for key in now.keys() - promised.keys())


@pytest.mark.parametrize("name", ATTRIBUTES)
def test_a_class_keeps_its_attributes(name):
    kind = getattr(mosaik_ev, name)
    known = {*dir(kind), *(field.name for field in dataclasses.fields(kind))}
    assert set(ATTRIBUTES[name].split()) <= known


def test_a_runners_progress_keeps_its_attributes():
    assert {"label", "done", "total"} <= {field.name for field in dataclasses.fields(Progress)}


@pytest.mark.parametrize("name", EXIT_STATUS)
def test_an_error_keeps_its_base_and_its_exit_status(name):
    assert issubclass(getattr(mosaik_ev, name), mosaik_ev.MosaikEvError)
    assert getattr(mosaik_ev, name).exit_status == EXIT_STATUS[name]


def test_the_commands_and_flags_are_those_pinned_here_and_the_manual_names_them():
    commands = typer.main.get_command(app).commands
    flags = {
        name: {flag for parameter in command.params for flag in parameter.opts if flag[0] == "-"}
        for name, command in commands.items()
    }
    assert flags == {name: set(own.split()) for name, own in FLAGS.items()}
    manual = " ".join(page.read_text() for page in DOCS.rglob("*.md"))
    assert {*flags, *set().union(*flags.values())} - {"-e"} <= set(re.findall(r"[\w-]+", manual))


@pytest.mark.parametrize("table", STUDY_KEYS)
def test_a_study_keeps_its_keys(table):
    assert set(STUDY_KEYS[table].split()) <= set(STUDIES[table][0].model_fields)


def test_a_variation_of_a_paper_keeps_its_keys():
    assert {"experiments", "cases", "set", "take"} <= set(Variation.model_fields)
