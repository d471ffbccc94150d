"""Sections that only some runs and studies have, without a browser."""

from dataclasses import replace

import pytest

from mosaik_ev import reinforce, report, run
from mosaik_ev.report.page import Lookup, Table
from tests.report.conftest import street

pytestmark = pytest.mark.slow

OPTIONAL = {"Phases", "Voltage quality", "Taps and shunts", "Reactive power", "Transformers"}


def titles(results):
    return {section.title for section in report.describe_run(results).sections}


def page_of(study):
    return report.describe_study(study.summary, study.tables, study.runs)


def table(page, title):
    return next(b for b in page.blocks() if isinstance(b, Table) and b.title.startswith(title))


def test_a_violation_has_its_phase_and_the_digits_of_the_verdict(make_scenario):
    scenario = make_scenario(
        time={"hours": 1},
        grid={"network": street((0.05, 0.6), (10, 10)), "max_unbalance_percent": 1.25},
        fleet={"phases": 1, "phase": 2},
        sessions=[{"bus": 2, "max_charge_kw": 7.5}],
    )
    results = run(scenario, "uncontrolled")
    rows = table(report.describe_run(results), "Where limits").frame.set_index("Kind")
    worst = f"{results.summary['max_unbalance_percent']:.2f}%"
    assert rows.loc["unbalance", ["Where", "Worst", "Limit"]].tolist() == ["bus 2", worst, "1.25%"]
    assert rows.loc["voltage", "Where"] == "bus 2, phase L2"


def test_a_station_has_no_bus_without_a_network(depot):
    assert "bus" not in table(report.describe_run(depot), "Stations").frame


def test_the_owners_bill_says_that_it_includes_heat_pumps(make_scenario, depot):
    pump = {"heat_kw": 3, "cop": 3, "max_kw": 2}
    heated = run(make_scenario(grid={"import_price": 0.3}, heat_pump=[pump]), "uncontrolled")
    sentence = "The owners' bill is for vehicles and heat pumps together."
    for results in (heated, depot):
        texts = [b for b in report.describe_run(results).blocks() if isinstance(b, str)]
        assert (sentence in texts) == (results is heated)


def test_a_loss_of_nothing_has_no_worst_time(n_minus_1):
    rows = table(page_of(n_minus_1), "The losses").frame.set_index("element")
    assert rows["worst_load_time"].notna().to_dict() == {"line 0": True, "line 1": False}
    assert rows["worst_time"].isna().all()  # no load is critical


def test_reinforce_draws_no_empty_chart_and_explains_unmet_energy_that_passes(make_scenario):
    scenario = make_scenario(time={"hours": 1}, grid={"network": street()}, sessions=[{"bus": 1}])
    study = reinforce(scenario, strategies=["uncontrolled"])
    costs = table(page_of(study), "Investment and")
    assert costs.frame[["verdict", "ev_unmet_kwh"]].to_numpy().tolist() == [["pass", 5]]
    assert "even full power cannot charge" in costs.note
    assert "investment" not in study.figures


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
