"""Sections that only some runs and studies have, without a browser."""

from dataclasses import replace

import pytest

from mosaik_ev import report
from mosaik_ev.report.page import Lookup

pytestmark = pytest.mark.slow

OPTIONAL = {"Phases", "Voltage quality", "Taps and shunts", "Reactive power", "Transformers"}


def titles(results):
    return {section.title for section in report.describe_run(results).sections}


def test_a_section_appears_only_with_its_subject(week, one_phase, blackout):
    assert OPTIONAL - titles(week) == {"Phases"}
    assert OPTIONAL & titles(one_phase) == {"Phases", "Transformers"}
    assert not OPTIONAL & titles(blackout)


def test_the_tables_per_phase_have_the_charger_on_its_own_phase(one_phase, blackout):
    first = one_phase.bus_phase_vm_pu.iloc[0]
    assert first["2 L2"] == one_phase.summary["vm_min_pu"] < min(first["2 L1"], first["2 L3"])
    # A third of 10 kW, and 7.5 kW more, on a cable of 142 A.
    amperes = (10 / 3 + 7.5) / (0.4 / 3**0.5 * first["2 L2"])
    loading = one_phase.branch_phase_loading_percent["line 1 L2"][0]
    assert loading == pytest.approx(100 * amperes / 142, rel=0.01)
    assert one_phase.bus_unbalance_percent["2"].max() == one_phase.summary["max_unbalance_percent"]
    assert blackout.bus_phase_vm_pu.shape == (0, 1)


def test_a_stored_run_without_curves_per_phase_calls_its_curves_balanced(one_phase):
    sources = {name: made for name, made in one_phase.sources.items() if "_phase_" not in name}
    page = report.describe_run(replace(one_phase, sources=sources))
    buses, branches = (b for b in page.blocks() if isinstance(b, Lookup) and b.name != "vehicles")
    assert "Balanced voltage" in buses.curves.lines[0].label
    assert "Balanced loading" in branches.curves.lines[0].label


@pytest.mark.parametrize(
    "name", ["week", "one_phase", "n_minus_1", "growing", "reinforce", "hosting"]
)
def test_what_is_read_back_gives_the_same_report(request, written, listed, name):
    made = listed(name) if name in ("reinforce", "hosting") else request.getfixturevalue(name)
    path, stored = written(made)
    again = stored.write(path.parent.with_name("again")) / "report.html"
    is_same = again.read_bytes() == path.read_bytes()  # pytest would take minutes to compare them
    assert is_same
    assert made.figures
