"""The check of the whole network in each outage, and restoration by closing ties."""

import pandapower as pp
import pytest

from mosaik_ev import InputError, run
from mosaik_ev.scenario.loading import vary
from mosaik_ev.studies.outages import outages
from mosaik_ev.studies.result import Study

START = {"start": "2025-01-06 00:00", "hours": 1}


def ring(*tie_ka, load_mw=3.0, closed=False):
    """Lines 0 and 1 feed a load each. The further lines are ties between the loads."""
    net = pp.create_empty_network()
    pp.create_buses(net, 3, 20)
    pp.create_ext_grid(net, 0)
    for ends, ka in (((0, 1), 0.25), ((0, 2), 0.25), *(((1, 2), ka) for ka in tie_ka)):
        line = pp.create_line_from_parameters(net, *ends, 1, 0.2, 0.1, 0, ka)
        if line > 1:
            pp.create_switch(net, 1, line, "l", closed=closed)
    pp.create_loads(net, [1, 2], load_mw)
    return net


def loading_without_line_0(net, closing=()):
    net.line.loc[0, "in_service"] = False
    net.switch.loc[list(closing), "closed"] = True
    pp.runpp(net)
    return net.res_line.loading_percent.max()


@pytest.fixture
def on(make_scenario):
    def make(net, hours=1, **tables):
        tables = {"dispatch": {"strategy": "uncontrolled"}} | tables
        grid = {"network": net} | tables.pop("grid", {})
        return make_scenario(time={"hours": hours}, grid=grid, **tables)

    return make


def test_a_ring_that_cuts_nobody_off_can_still_fail(on, tmp_path):
    net = ring(0.25, load_mw=5.5, closed=True)
    scenario = on(net)
    study = outages(scenario, lines="each")
    elements = Study.load(study.write(tmp_path / "study"))["elements"]
    assert list(elements.verdict) == ["fail", "fail", "pass"]
    assert elements.max_loading_percent[0] == pytest.approx(loading_without_line_0(net), abs=0.01)
    assert (elements.failures[0], elements.max_loading_element[0]) == ("loading", "line 1")
    assert "fails on the loss of line 0 and line 1: loading" in study.summary["headline"]
    assert outages(scenario, lines=[0], emergency_loading_percent=130).summary["failing"] == []
    tight = outages(scenario, lines=[0], emergency_loading_percent=130, emergency_vm_min_pu=0.999)
    assert tight["elements"].failures[0] == "voltage"


def test_each_transformer_fails_in_turn_and_has_its_own_emergency_rating(on):
    net = pp.create_empty_network()
    pp.create_buses(net, 2, [20, 0.4])
    pp.create_ext_grid(net, 0)
    for size in ("0.4", "0.25"):
        pp.create_transformer(net, 0, 1, f"{size} MVA 20/0.4 kV")
    pp.create_load(net, 1, 0.45)
    study = outages(on(net), transformers="each", emergency_transformer_loading_percent=130)
    verdicts = study["elements"].set_index("element").verdict  # 450 kW on 250, and on 400 kVA
    assert dict(verdicts) == {"trafo 0": "fail", "trafo 1": "pass"}


@pytest.mark.parametrize(
    ("tie_ka", "closing"),
    [((0.05, 0.25), [1]), ((0.05, 0.05), [0, 1]), ((0.05,), [])],  # 3 MW are 87 A
)
def test_restoration_closes_the_ties_that_hold(on, tie_ka, closing):
    net = ring(*tie_ka)
    row = outages(on(net), lines=[0], restore=True)["elements"].iloc[0]
    assert row.closed == ", ".join(f"switch {index}" for index in closing)
    assert (row.worst_lost_load_kwh, row.failures) == ((0, "") if closing else (3000, "lost_load"))
    assert row.max_loading_percent == pytest.approx(loading_without_line_0(net, closing), abs=0.01)


def test_a_cable_between_two_open_couplers_is_one_tie(on):
    net = ring()
    pp.create_buses(net, 2, 20)
    pp.create_line_from_parameters(net, 3, 4, 1, 0.2, 0.1, 0, 0.25)
    pp.create_switches(net, [1, 2], [3, 4], "b", closed=False)
    row = outages(on(net), lines=[0], restore=True)["elements"].iloc[0]
    assert (row.verdict, row.closed) == ("pass", "switch 0, switch 1")


@pytest.mark.slow
def test_lines_out_of_service_are_ties_only_if_they_are_named(on):
    scenario = on("case33bw", grid={"load_scale": 0.5})
    assert outages(scenario, lines=[16], restore=True)["elements"].verdict[0] == "fail"
    row = outages(scenario, lines=[16], restore=True, tie_lines="each")["elements"].iloc[0]
    assert (row.verdict, row.closed) == ("pass", "line 35")  # from bus 17 to bus 32


@pytest.mark.parametrize(
    ("strategy", "grid"),
    [
        pytest.param("uncontrolled", {}, marks=pytest.mark.slow),
        pytest.param("optimal", {}, marks=pytest.mark.slow),
        pytest.param("rolling", {}, marks=pytest.mark.exhaustive),
        pytest.param("uncontrolled", {"power_flow": "unbalanced"}, marks=pytest.mark.slow),
    ],
)
def test_a_restored_trial_equals_the_run_that_closes_those_ties(on, strategy, grid):
    car = {"capacity_kwh": 8000, "soc_arrival": 0, "soc_target": 0.5, "max_charge_kw": 4000}
    scenario = on(
        ring(0.3),
        hours=3,
        grid={"import_price": [0.3, 0.1, 0.2], **grid},
        sessions=[car | {"bus": 1}],
        dispatch={"strategy": strategy},
    )
    trials = outages(scenario, lines=[0], restore=True)["trials"]
    # Uncontrolled, the first hour's 10 MW would overload line 1. A plan charges less instead.
    assert list(trials.closed != "") == [strategy != "uncontrolled", True, True]
    for step, trial in trials.iterrows():
        outage = {"start": trial.time.isoformat(), "hours": 1, "lines": [0]}
        results = run(
            vary(scenario, {"outage": [outage | {"close_switches": [0] * bool(trial.closed)}]})
        )
        assert not results.summary["exact"]  # the recheck with pandapower agrees
        keys = ["max_loading_percent", "vm_min_pu"]
        assert list(trial[keys]) == pytest.approx(list(results.steps.loc[step, keys]), rel=1e-6)
        assert trial.lost_load_kwh == pytest.approx(results.summary["lost_load_kwh"])


@pytest.mark.slow
def test_a_plan_uses_the_tie_of_an_announced_outage(on, tmp_path):
    car = {"capacity_kwh": 4000, "soc_arrival": 0, "soc_target": 0.5, "max_charge_kw": 4000}
    outage = START | {"lines": [0], "close_switches": [0], "announced": True}
    net = ring(0.3)
    net.switch["in_ka"] = 0.4
    results = run(on(net, sessions=[car | {"bus": 1}], outage=[outage]), "optimal", out=tmp_path)
    assert results.passed
    assert "loading of switch 0" in results.summary["not_checked"][0]


@pytest.mark.parametrize(
    ("outage", "says"),
    [
        ({"close_switches": [0]}, "name the lines"),
        ({"lines": [0], "close_lines": [1]}, "in service already"),
        ({"lines": [0], "close_switches": [1]}, "does not supply"),
    ],
)
def test_a_tie_that_cannot_be_closed_is_refused(on, outage, says):
    net = ring(0.25)
    pp.create_load(net, pp.create_bus(net, 20), 1)
    pp.create_switch(net, 2, 3, "b", closed=False)
    with pytest.raises(InputError, match=says):
        on(net, outage=[START | outage])


@pytest.mark.parametrize(
    ("settings", "says"),
    [
        ({"restore": True}, "No tie restores"),
        ({"transformers": "each"}, "has none"),
        ({"lines": [0], "tie_lines": [2]}, "without restore"),
        ({"lines": [0], "emergency_vm_min_pu": 1.2}, "no voltage"),
    ],
)
def test_settings_that_do_not_fit_are_refused(on, settings, says):
    with pytest.raises(InputError, match=says):
        outages(on(ring(0.25)), **settings)


def test_a_line_that_feeds_only_chargers_fails_while_they_are_needed(on):
    """The car is full after its first hour, and the tie can resupply it."""
    sessions = [{"bus": 1, "energy_kwh": 5, "max_charge_kw": 11}]
    scenario = on(ring(0.25, load_mw=0), hours=2, sessions=sessions)
    study = outages(scenario, lines=[0, 1])
    assert list(study["trials"].failures) == ["lost_charging", "", "", ""]
    assert "de-energised in 1 outage" in study.summary["headline"]
    assert outages(scenario, lines=[0], restore=True).summary["failing"] == []


@pytest.mark.parametrize(("hours", "said"), [(1, ["2 of the 4 steps"]), (2, [])])
def test_steps_between_the_trials_are_named_as_not_checked(on, hours, said):
    study = outages(on(ring(), hours=4), lines=[0], every_hours=2, hours=hours)
    assert [text[:16] for text in study.summary["not_checked"] if "no trial" in text] == said
