"""`mosaik-ev check`."""

import pytest

from mosaik_ev.cli.check import check
from mosaik_ev.core.errors import InputError
from mosaik_ev.scenario.description import describe

TEXT = """
[time]
start = "2025-01-06 00:00"
timezone = "Europe/Berlin"
step_minutes = 60
hours = 2
[grid]
network = "case33bw"
demand_charge_per_kw = 120
demand_period = "year"
[[fleet]]
name = "[red]vans[/bold]\\u001b[2J"
sessions = "log.csv"
bus = 17
phases = 1
max_charge_kw = 3700
"""
LOG = "vehicle,arrival,departure,energy_kwh\na,2025-01-06 00:00,2025-01-06 04:00,12\n"


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "scenario.toml").write_text(TEXT)
    (tmp_path / "log.csv").write_text(LOG)
    return str(tmp_path)


def test_check_shows_totals_warnings_and_the_users_text_as_text(folder, capsys):
    check(folder, ["grid.load_scale=0.5"])
    shown = capsys.readouterr().out
    assert "demand charge 0.027397 per kW" in shown
    assert "32 loads: 1,857.5 kW, 3,715 kWh" in shown
    assert "6 kWh are required" in shown
    assert "[red]vans[/bold]\\x1b[2J" in shown
    warnings = shown.partition("Warnings")[2]
    assert "solved per phase" in shown and "Typical values are assumed" in shown
    assert "max_charge_kw is 3,700" in warnings


def test_check_refuses_an_unknown_strategy(folder):
    with pytest.raises(InputError, match="optimal"):
        check(folder, ["dispatch.strategy=optiml"])


@pytest.fixture
def own_code(folder, tmp_path, monkeypatch):
    """A file and a package, each of which leaves a mark if it is run."""
    code = f"open({str(tmp_path / 'ran')!r}, 'w').close()\nclass Mine:\n    decide = print\n"
    (tmp_path / "package").mkdir()
    for name in ("mine.py", "package/__init__.py", "package/inner.py"):
        (tmp_path / name).write_text(code)
    (tmp_path / "broken.py").write_text("class Mine\n")
    monkeypatch.syspath_prepend(folder)
    yield folder
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize("name", ["mine.py:Mine", "mine:Mine", "package.inner:Mine"])
def test_check_runs_none_of_the_users_code(own_code, name, capsys):
    keys = [f"dispatch.strategy={name}", f"fleet.strategy={name}", f"compare.strategies=['{name}']"]
    check(own_code, keys)
    assert "tables are valid: compare" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("mine.py:Mien", "has no 'Mien'; its classes are: Mine"),
        ("package.inner:Mien", "has no 'Mien'"),
        ("package.absent:Mine", "Python does not find it"),
        ("absent.py:Mine", "absent.py is not in"),
        ("broken.py:Mine", "line 1"),
    ],
)
def test_check_still_finds_a_misspelt_strategy(own_code, name, message):
    with pytest.raises(InputError, match=message):
        check(own_code, [f"dispatch.strategy={name}"])


def test_check_shows_the_chargers_phases_and_minimum_power(folder, capsys):
    check(folder, ["fleet.min_power_kw=1.38"])
    assert "they use 1 of 3 phases and run at 1.38 kW or more" in capsys.readouterr().out


def test_check_counts_a_trip_that_is_under_way_at_the_start(make_scenario):
    trips = [{"departure": -1, "arrival": 1, "trip_kwh": 8}, {"departure": 2, "arrival": 3}]
    lines = [line for _, own in describe(make_scenario(trips=trips)) for line in own]
    # Half of the first trip, and the 10 kWh of the second.
    assert any("trips use 14 kWh in the horizon, 4 kWh of it before" in line for line in lines)
    lines = [line for _, own in describe(make_scenario(trips=trips[:1])) for line in own]
    assert any("trips use 4 kWh in the horizon" in line for line in lines)
