"""Sections that only some runs and studies have, in a browser and against the written tables."""

import pytest

from tests.report.browsing import DESKTOP, PHONE, assert_rounds_to, centres, opened, values

pytestmark = [
    pytest.mark.browser,
    pytest.mark.slow,
    pytest.mark.parametrize("size", [DESKTOP, PHONE], ids=["desktop", "phone"]),
]


def assert_row(shown, row, *keys):
    for key in keys:
        assert_rounds_to(shown[key], row[key])


def hovers_of_marks(page, figure):
    """The hover of each mark on a study's network, whose last trace holds them."""
    page.scroll_to(f"{page.drawn(figure)} .plot")
    marks = centres(page, f"{figure} .scatterlayer .trace:last-child .point")
    return {lines[0]: lines[1:] for mark in marks for lines in [page.hover_at(figure, *mark)]}


def hovers_of_bars(page, figure):
    page.scroll_to(f"{page.drawn(figure)} .plot")
    boxes = [box for box in page.boxes(f"{figure} .bars .point path") if box["width"] > 0]
    # A bar may be too narrow to point at.
    places = [(b["x"] + b["width"] / 2, b["y"] + b["height"] / 2) for b in boxes if b["width"] > 4]
    return [page.hover_at(figure, *place) for place in places]


def test_taps_reactive_power_voltage_quality_and_ageing(browser, written, week, size):
    path, stored = written(week)
    with opened(browser, path, size) as page:
        (shown,), tap = page.rows("#lookup-controllers .rows"), stored.controllers.iloc[0]
        assert_row(shown, tap, "operations", "min_position", "max_position", "band_min_pu")
        assert_rounds_to(page.text("[data-figure=tap_operations]"), tap["operations"])
        assert stored.tap_positions["trafo 0"][1] != stored.tap_positions["trafo 0"][2]
        for step in (1, 2):
            shown = values(page.hover("#lookup-controllers figure", (step + 0.7) / 28))
            assert int(shown["Position"]) == stored.tap_positions["trafo 0"][step]
            assert_rounds_to(shown["Voltage held"], stored.bus_vm_pu["0"][step], " pu")
            assert_rounds_to(shown["Top of the band"], tap["band_max_pu"], " pu")

        shown = values(page.hover("#chart-reactive_power", 1.7 / 28))
        assert_rounds_to(shown["Vehicles consuming"], stored.steps["ev_kvar"][1], " kvar")
        assert shown["Renewables consuming"] == "6.0 kvar"  # they absorb, at 8 kW and 0.8
        assert page.rows("#reactive-power")[0]["most_consumed_kvar"] == "6.0"

        assert "not met at 1 of the 4 buses" in page.text("#voltage-quality > p")
        worst = page.rows("#voltage-quality")[0]
        assert (worst["bus"], worst["verdict"], worst["within_percent"]) == (
            "bus 2",
            "fail",
            "75.00",
        )
        assert_row(worst, stored.voltage_quality.set_index("bus").loc[2], "vm_min_pu", "vm_max_pu")

        (shown,), transformer = page.rows("#transformers"), stored.transformers.iloc[0]
        assert_row(shown, transformer, "hot_spot_celsius", "ageing_hours", "ageing_rate")
        over, branches = page.rows("#loading")[0], stored.branches.set_index("element")
        assert over["branch"].startswith("line 0") and over["over_limit_hours"] == "42.00"
        assert_row(over, branches.loc["line 0"], "over_limit_kvah", "rated_kva")
        page.click("#transformers tbody a")
        assert page.text("#lookup-branches .chosen > h3") == "trafo 0"

        (shown,), vehicle = page.rows("#lookup-vehicles .rows"), stored.customers.iloc[0]
        assert shown["equivalent_full_cycles"] == "0.15"  # from 50% to 80%
        assert_row(shown, vehicle, "capacity_loss_percent", "first_year_loss_percent")
        assert page.fits_the_screen()


def test_a_bus_and_a_branch_are_looked_up_per_phase(browser, written, one_phase, size):
    path, stored = written(one_phase)
    with opened(browser, path, size) as page:
        assert page.texts("#phases .remarks li") == stored.summary["assumptions"] != []
        percent = page.text("#phases [data-figure=max_unbalance_percent]")
        assert_rounds_to(percent, stored.summary["max_unbalance_percent"])
        for bus, step in ((2, 1), (1, 3)):
            page.one("#lookup-buses input").clear()
            page.type("#lookup-buses input", f"bus {bus}", "ENTER")
            shown = values(page.hover("#lookup-buses figure", (step + 0.9) / 4))
            for phase in ("L1", "L2", "L3"):
                assert_rounds_to(
                    shown[phase], stored.bus_phase_vm_pu[f"{bus} {phase}"][step], " pu"
                )
            assert_rounds_to(shown["Unbalance"], stored.bus_unbalance_percent[str(bus)][step], "%")
            assert (shown["Lower limit"], shown["Its limit"]) == ("0.9000 pu", "2.00%")
        page.type("#lookup-branches input", "line 1", "ENTER")
        shown = values(page.hover("#lookup-branches figure", 0.9 / 4))
        loadings = stored.branch_phase_loading_percent.iloc[0]
        for phase in ("L1", "L2", "L3"):
            assert_rounds_to(shown[phase], loadings[f"line 1 {phase}"], "%")
        assert shown["Limit"] == "100.0%"
        assert "on its more loaded side" in page.text("#lookup-branches > .note")
        assert page.fits_the_screen()


def test_n_minus_1_gives_each_element_its_verdict_and_ties(browser, written, n_minus_1, size):
    path, stored = written(n_minus_1)
    elements = stored["elements"]
    with opened(browser, path, size) as page:
        rows = page.rows("#lookup-elements .rows")
        assert [row["verdict"][:4] for row in rows] == ["fail", "pass"] == list(elements["verdict"])
        assert [row["ties_closed"] for row in rows] == list(elements["closed"])
        assert rows[1]["ties_closed"] == "switch 1"
        for shown, (_, row) in zip(rows, elements.iterrows(), strict=True):
            assert_row(shown, row, "max_loading_percent", "vm_min_pu", "worst_lost_load_kwh")
        hovers = {
            name[8:14]: lines for name, lines in hovers_of_marks(page, "#chart-n_minus_1").items()
        }
        assert (hovers["line 1"][0], hovers["line 1"][-1]) == ("pass", "Closes switch 1")
        busiest = elements.iloc[1]
        shown = values(hovers["line 1"])[busiest["max_loading_element"]]
        assert_rounds_to(shown, busiest["max_loading_percent"], "%")
        assert hovers["line 0"][0].startswith("fail")
        assert page.fits_the_screen()
        assert not page.all("img, .plot svg a")


def test_reinforce_draws_its_measures_costs_and_stages(browser, written, growing, size):
    path, stored = written(growing)
    last = stored["reinforcement"].iloc[-1]
    with opened(browser, path, size) as page:
        assert hovers_of_bars(page, "#chart-investment") == [
            ["Needed without vehicles", "rule: 13,000.00 EUR"]
        ]
        operation = hovers_of_bars(page, "#chart-cost")[0]
        assert_rounds_to(values(operation)["rule"], last["cost_adjusted"], " EUR")
        total = page.text("#chart-cost .annotation-text")
        assert_rounds_to(total, last["cost_adjusted"] + last["annuity_in_horizon"])
        assert_row(page.rows("#costs")[0], last, "annuity", "annuity_in_horizon", "losses_kwh")
        stages = [(row["stage"], row["cost_investment"]) for row in page.rows("#growth-stages")]
        assert stages == [("2030", "5,000.00"), ("2035", "13,000.00")]
        point = centres(page, f"{page.drawn('#chart-stages')} .scatterlayer .point")[0]
        shown = values(page.hover_at("#chart-stages", *point))
        assert shown == {"Stage": "2030", "Investment": "5,000.00 EUR"}

        hovers = {
            name[:6]: lines for name, lines in hovers_of_marks(page, "#chart-measures_1").items()
        }
        loadings = stored["branches"].set_index("element")["max_loading_percent"]
        assert len(hovers) == len(stored["measures"]) == 2
        for row in stored["measures"].itertuples():
            stage, _, std_type, cost, loading = hovers[row.element]
            assert (stage, std_type) == (f"Stage {row.stage}", row.std_type)
            assert_rounds_to(cost, row.cost, " EUR")
            assert_rounds_to(loading.rpartition(": ")[2], loadings[row.element], "%")
        assert page.fits_the_screen()
        assert not page.all("img, .plot svg a")


def test_a_network_is_looked_up_in_a_list(browser, written, listed, size):
    with opened(browser, written(listed("reinforce"))[0], size) as page:
        shown = page.rows("#costs")[0]
        assert (shown["cost_investment"], shown["verdict"]) == ("12,000.00", "pass; 1 unfinished")
        bars = [lines[1] for lines in hovers_of_bars(page, "#chart-networks")]
        assert bars == ["c: 7,000.00 EUR", "a: 5,000.00 EUR"]
        page.type("#lookup-networks input", "a", "ENTER")
        assert [row["cost"] for row in page.rows("#lookup-networks .details")] == ["5,000.00"]
        assert page.fits_the_screen()
    path, stored = written(listed("hosting"))
    with opened(browser, path, size) as page:
        vehicles = stored["capacity"].set_index("network")["vehicles"]
        bars = [lines[1] for lines in hovers_of_bars(page, "#chart-networks")]
        assert bars == [f"{name}: {vehicles[name]:.0f}" for name in "ca"] == ["c: 1", "a: 3"]
        page.type("#lookup-networks input", "b", "ENTER")
        assert page.rows("#lookup-networks .rows")[0]["status"] == "error"
        assert page.fits_the_screen()
