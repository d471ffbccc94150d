"""Reading the scenario file itself: encodings, overrides, and what is refused."""

import contextlib
import copy
import math
import re
import runpy
import tomllib
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mosaik_ev.core.errors import InputError
from mosaik_ev.devices.storage import Storage
from mosaik_ev.scenario.loading import load_scenario, vary
from mosaik_ev.scenario.overrides import overridden, parse_settings

DOCS = Path(__file__).parents[2] / "docs"
TEXT = """name = "Süd"
[time]
start = "2025-01-06 00:00"
timezone = "Europe/Berlin"
step_minutes = 60
hours = 4
[grid]
import_price = 0.2
[[storage]]
name = "a"
capacity_kwh = 10
max_charge_kw = 5
[[storage]]
capacity_kwh = 20
max_charge_kw = 5
[[fleet]]
[fleet.generate]
vehicles = 3
"""


def refusal(source, overrides=None):
    with pytest.raises(InputError) as caught:
        load_scenario(source, overrides)
    return str(caught.value)


@pytest.fixture
def write(tmp_path):
    def written(text=TEXT, encoding="utf-8"):
        (tmp_path / "scenario.toml").write_bytes(text.encode(encoding))
        return tmp_path

    return written


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("line_end", ["\r\n", "\r"])
def test_a_file_reads_the_same_however_it_was_saved(write, encoding, line_end):
    assert load_scenario(write(TEXT.replace("\n", line_end), encoding)).name == "Süd"


def test_every_problem_is_named_with_its_line(write):
    text = TEXT.replace("import_price", "import_prise").replace("= 20", "= nan")
    lines = refusal(write(text.replace("vehicles", "vehicle") + "[swep]\n")).splitlines()
    assert lines[0] == "4 problems:"
    assert sorted(lines[1:]) == [
        "scenario.toml, line 14: storage.1.capacity_kwh: must be a finite number, not nan",
        "scenario.toml, line 18: fleet.0.generate.vehicle: unknown key; did you mean vehicles?",
        "scenario.toml, line 19: swep: unknown key; did you mean sweep?",
        "scenario.toml, line 8: grid.import_prise: unknown key; did you mean import_price?",
    ]


def test_problems_in_different_files_come_in_one_message(write):
    overrides = {"grid.import_price": {"file": "no.csv"}, "storage.a.bus": 3}
    message = refusal(write(), overrides | {"fleet": [{"sessions": "gone.csv"}]})
    assert all(part in message for part in ("no.csv", "gone.csv", "storage.0.bus", "overridden"))


@pytest.mark.parametrize(
    ("line", "remedy"),
    [("x = 0,2", "point"), ("x = optimal", "quotes"), ("x = 5 kW", "unit"), ("x = True", "lower")],
)
def test_common_slips_in_toml_get_their_remedy(write, line, remedy):
    message = refusal(write(f"{TEXT}{line}\n"))
    assert "line 19" in message
    assert remedy in message


@pytest.mark.parametrize("version", ["2", "1.1", '"2"'])
def test_a_newer_format_is_refused_before_its_keys(write, version):
    message = refusal(write(f"format = {version}\nnovelty = 1\n{TEXT}"))
    assert "newer" in message
    assert "novelty" not in message


@pytest.mark.parametrize(
    "start", ["2025-01-06T00:00:00", "2025-01-06", "2025-01-05T23:00:00Z", '"2025/01/06 0:00"']
)
def test_native_and_written_times_are_the_same_moment(write, start):
    clock = load_scenario(write(TEXT.replace('"2025-01-06 00:00"', start))).clock
    assert clock.start.isoformat() == "2025-01-06T00:00:00+01:00"


UNIT = {"max_kw": 10}
OUTAGE = {"start": "2025-01-06 01:00", "hours": 1}


@pytest.mark.parametrize(
    ("overrides", "words"),
    [
        ({"time.start": "2025-03-30 02:30"}, "skip"),
        ({"time.start": "2025-10-26 02:30"}, "02:30:00+02:00"),
        ({"time.start": "06.01.2025"}, "2025-01-06 18:00"),
        ({"time.timezone": "Berlin"}, "Europe/Berlin"),
        ({"time.timezone": "europe/oslo"}, "Europe/Oslo"),
        ({"time.timezone": "UTC+1"}, "Etc/GMT-1"),
        ({"grid.import_price": {"file": "prices.csv", "timezone": "Oslo"}}, "Europe/Oslo"),
        ({"time.hours": 4.5}, "whole number"),
        ({"time.hours": 1e9}, "limit of 1,000,000"),
        ({"fleet.generate.vehicles": 10**9}, "limit of 5,000,000"),
        ({"fleet.generate.vehicles": 20_000, "time.step_minutes": 1 / 60}, "vehicle-steps"),
        ({"grid.strategy": "even"}, "belongs in [fleet] or in [dispatch]"),
        ({"grid.load_scale": 2}, "without a network"),
        ({"grid.feed_in_volt_var": "vde4105"}, "without a network"),
        ({"grid.tap_controller": [{"transformer": 0}]}, "without a network"),
        ({"grid.demand_period": "year"}, "without demand_charge_per_kw"),
        ({"grid.import_price": math.inf}, "finite"),
        ({"grid.import_price": {"file": "a.csv", "colum": "a"}}, "did you mean column?"),
        ({"grid.import_price": {"default": 1, "period": []}}, "did you mean periods?"),
        ({"fleet.soc_min": 20}, "not in percent"),
        ({"fleet.soc_target": {"min": 0.5, "max": 2}}, "at most 1"),
        ({"fleet.soc_arrival": 0.5}, "give soc_initial"),
        ({"fleet.sessions": "a.csv"}, "exactly one"),
        ({"fleet.charger": "on_off", "fleet.min_power_kw": 4}, "no effect"),
        ({"fleet.generate.distance_km": {"mean": 40}}, "mean and sd"),
        ({"fleet.generate.reserve_km": 500}, "nothing to drive on"),
        ({"fleet.station": "yard"}, "no [[station]]"),
        ({"time.cyclic": True}, "multiple of 24"),
        ({"storage.1.name": "a"}, "is taken"),
        ({"storage.a.soc_initial": 0.05}, "soc_min (0.1) is above soc_initial"),
        ({"storage.capacity_kwh": 1}, "index from 0 or a name (a, storage2)"),
        ({"generator": [UNIT | {"cost_curve": [[0, 0], [5, 9], [10, 10]]}]}, "convex"),
        ({"generator": [UNIT | {"hot_start_cost": 5, "cold_start_cost": 1}]}, "is above"),
        ({"renewable": [{"rated_kw": 1, "pv": {"latitude": 95, "longitude": 0}}]}, "to 90"),
        ({"renewable": [{"power_kw": -5}]}, "output is positive"),
        ({"outage": [OUTAGE | {"start": "2025-01-06 01:20"}]}, '"2025-01-06 02:00"'),
        ({"outage": [OUTAGE | {"start": "2025-01-07 01:00"}]}, "outside the horizon"),
        ({"dimming": {"floor_kw": 4, "windows": [["01:30", "03:00"]]}}, "01:30 lies within"),
        ({"dimming": {"floor_kw": 4}}, "nothing is dimmed"),
        ({"load": {"power_kw": 1}}, "double brackets"),
    ],
)
def test_a_contradiction_is_refused_with_its_remedy(overrides, words):
    assert words in refusal(tomllib.loads(TEXT), overrides)


def test_a_year_at_one_minute_is_within_the_limits():
    overrides = {"time.step_minutes": 1, "time.hours": 8784}
    assert load_scenario(tomllib.loads(TEXT), overrides).clock.steps == 527_040


def test_overrides_find_a_table_by_index_name_or_being_alone(write):
    texts = ["storage.a.capacity_kwh=1", "storage.1.capacity_kwh = 2", "fleet.generate.vehicles=0"]
    texts += ["dispatch.strategy=even", "load.power_kw=[1, 2, 3, 4]", "grid.import_price="]
    scenario = load_scenario(write(), parse_settings(texts))
    assert [store.capacity_kwh for store in scenario.units.of(Storage)] == [1, 2]
    assert (len(scenario.fleet.sessions), scenario.dispatch.strategy) == (0, "even")
    assert scenario.loads.total_kw.tolist() == [1, 2, 3, 4]
    assert not scenario.prices.import_price.any()


def test_varying_leaves_the_original_and_passes_studies_through(write):
    scenario = load_scenario(write(f"{TEXT}[sweep]\nanything = 1\n"))
    varied = vary(scenario, {"storage.0": None, "seed": np.int64(3)})
    assert (len(varied.units.of(Storage)), varied.seed) == (1, 3)
    assert varied.source.document["sweep"] == {"anything": 1}
    assert len(scenario.source.document["storage"]) == 2


def test_a_changed_file_is_read_again(write):
    folder = write()
    prices = folder / "prices.csv"
    prices.write_text("time,price\n2025-01-06 00:00,0.1\n2025-01-06 02:00,0.2\n")
    first = load_scenario(folder, {"grid.import_price": {"file": "prices.csv"}})
    again = vary(first, {})
    assert (again.source.files, again.source.notes) == (first.source.files, first.source.notes)
    prices.write_text(prices.read_text().replace("0.2", "0.3"))
    assert vary(first, {}).prices.import_price.tolist() == [0.1, 0.1, 0.3, 0.3]


def _keys(node, key=()):
    items = enumerate(node) if isinstance(node, list) else node.items()
    for part, value in items:
        yield (*key, part)
        if isinstance(value, dict | list):
            yield from _keys(value, (*key, part))


CAR = {"capacity_kwh": 30, "max_charge_kw": 5}
FULL = overridden(
    tomllib.loads(TEXT),
    {
        "grid": {"demand_charge_per_kw": 1, "demand_period": "month", "demand_window_minutes": 120},
        "fleet.0": {"soc_min": 0.2, "taper_soc": 0.8, "v2g_share": 0.5, "station": "s"} | CAR,
        "fleet.0.generate": {"vehicles": 3, "distance_km": {"mean": 40, "sd": 9, "max": 90}},
        "fleet.0.generate.arrival_hour": {"mean": 18, "sd": 1, "min": 12},
        "fleet.1.generate": {"vehicles": 2, "pattern": "visits", "stay_hours": 3},
        "station": [{"name": "s", "points": 1, "point_kw": 4}],
        "renewable": [{"rated_kw": 1, "wind": {"speed": 5, "power_curve": [[1, 0], [9, 1]]}}],
        "generator": [UNIT | {"cost_curve": [[0, 0], [10, 5]], "initial_hours": 1}],
        "outage": [OUTAGE],
        "dimming": {"floor_kw": 4, "windows": [["01:00", "03:00"]]},
    },
)
ODD = [0, -1, 1e-300, 1e15, 10**400, math.nan, True, "", "x", "\0", [], [[]], [0], {}, {"x": 1}]


@pytest.mark.slow
@settings(max_examples=500, derandomize=True, deadline=None)
@given(key=st.sampled_from(list(_keys(FULL))), value=st.sampled_from(ODD))
def test_any_value_anywhere_loads_soundly_or_is_an_input_error(key, value):
    document = node = copy.deepcopy(FULL)
    for part in key[:-1]:
        node = node[part]
    node[key[-1]] = value
    with contextlib.suppress(InputError):
        sessions = load_scenario(document).fleet.sessions
        assert np.isfinite([sessions.start_kwh, sessions.target_kwh, sessions.arrival_h]).all()


def test_the_document_that_is_disturbed_above_is_valid():
    assert len(load_scenario(FULL).fleets) == 2


def test_the_reference_of_keys_is_current():
    page = (DOCS / "scenario.md").read_text(encoding="utf-8")
    assert runpy.run_path(str(DOCS / "scenario_keys.py"))["updated"](page) == page, (
        "run python docs/scenario_keys.py"
    )


@pytest.mark.parametrize("page", ["scenario.md", "generated-inputs.md"])
def test_the_examples_in_the_docs_load_without_a_warning(page):
    examples = re.findall(r"```toml\n(.*?)```", (DOCS / page).read_text(encoding="utf-8"), re.S)
    assert examples
    for example in examples:
        assert not any(note.warning for note in load_scenario(tomllib.loads(example)).source.notes)
