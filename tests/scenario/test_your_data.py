"""The examples in docs/your-data.md give what the page says."""

import re
from pathlib import Path

import pytest

from mosaik_ev.scenario.loading import load_scenario

PAGE = (Path(__file__).parents[2] / "docs" / "your-data.md").read_text("utf-8")
TIME = """format = 1
[time]
start = "2025-01-16 00:00"
timezone = "Europe/Berlin"
step_minutes = 60
"""


def blocks(language):
    return re.findall(rf"```{language}\n(.*?)```", PAGE, re.DOTALL)


def test_the_first_example_reads_its_price_file_and_its_log(tmp_path):
    for name, text in zip(("prices.csv", "log.csv"), blocks("csv"), strict=True):
        (tmp_path / name).write_text(text, "utf-8")
    (tmp_path / "scenario.toml").write_text(f"{TIME}hours = 2\n{blocks('toml')[0]}", "utf-8")
    scenario = load_scenario(tmp_path)
    assert list(scenario.prices.import_price) == pytest.approx([0.30, 0.26])
    assert list(scenario.fleet.sessions.vehicle) == ["0042"]
    assert any("7.500 kWh metered" in note.text for note in scenario.source.notes)


def test_the_tariff_example_has_a_night_rate_and_a_winter_peak(tmp_path):
    (tmp_path / "scenario.toml").write_text(f"{TIME}hours = 24\n{blocks('toml')[1]}", "utf-8")
    prices = load_scenario(tmp_path).prices.import_price
    assert list(prices) == [0.21] * 6 + [0.32] * 11 + [0.45] * 3 + [0.32] * 2 + [0.21] * 2
