"""The pages in headless Chromium and Firefox. What they show is compared with the tables.

`pytest tests/report -m browser` needs `chromium`, `chromedriver`, `firefox-esr` or `firefox`, and
`geckodriver` on the PATH. Without them the tests are skipped, or fail if
MOSAIK_EV_REQUIRE_BROWSER=1.
"""

import time

import numpy as np
import pytest

from mosaik_ev import report, world
from tests.report.browsing import DESKTOP, PHONE, assert_rounds_to, centres, opened, values

pytestmark = [pytest.mark.browser, pytest.mark.slow]
both_sizes = pytest.mark.parametrize("size", [DESKTOP, PHONE], ids=["desktop", "phone"])

SHARES = ("lpsp", "worst_lost_load_share", "solver_gap")


def assert_shows_figures(page, within, expected):
    shown = page.each(f"{within} [data-figure]", "[at.dataset.figure, at.textContent]")
    for key, text in shown:
        assert_rounds_to(text, expected[key] * (100 if key in SHARES else 1))
    return dict(shown)


def points_of(page, name):
    """The selector of the points of the network's trace with this name, or for this lookup."""
    uid = "at._fullData.find(t => (t.meta?.lookup ?? t.name) === " + repr(name) + ").uid"
    (found,) = page.each("#chart-network .plot", uid)
    return f"#chart-network .scatterlayer .trace{found} .point"


@both_sizes
def test_a_hover_gives_the_step_under_the_pointer(browser, written, microgrid, hostile, size):
    path, stored = written(microgrid)
    steps = stored.steps
    with opened(browser, path, size) as page:
        assert page.text("#verdict").lower().startswith(stored.summary["verdict"])
        shown = assert_shows_figures(page, "body", stored.summary)
        assert {"cost_total", "vm_min_pu", "lost_load_kwh", "lost_ordinary_kwh"} <= shown.keys()
        assert not page.all("#chart-storage[data-drawn]")  # until it is scrolled to

        # The clocks go back at 03:00. Late in a step, the next step's point is the nearer one.
        for place, when in (
            (0.9, "00:00 to 01:00"),
            (2.8, "02:00 CEST to 02:00 CET"),
            (3.1, "02:00 CET to 03:00"),
            (5.95, "04:00 to 05:00"),
        ):
            lines, step = page.hover("#chart-power", place / 6), steps.iloc[int(place)]
            assert (lines[0], "Outage" in lines) == (f"2025-10-26 {when}", step["outage"])
            for name, kw in (
                ("Import", step["import_kw"]),
                ("Generators", step["generator_kw"]),
                ("Vehicles charging", step["ev_charge_kw"]),
                ("Storage discharging", max(-step["storage_kw"], 0)),
            ):
                assert_rounds_to(values(lines)[name], kw, " kW")
            assert_rounds_to(values(lines)["Import price"], step["import_price"], " <b>€/kWh")
        if size == DESKTOP:
            hours = [tick[:5] for tick in page.texts("#chart-power .xtick text")]
            assert hours == ["00:00", "01:00", "02:00", "02:00", "03:00", "04:00", "05:00"]

        when, cell = page.hover("#chart-bus_voltages", 4.9 / 6, 9.5 / len(stored.buses))
        assert when == "2025-10-26 03:00 to 04:00"
        assert_rounds_to(values([cell])["bus 9"], stored.bus_vm_pu["9"][4], " pu")

        assert page.text("h1") == hostile[0]
        for row, name in enumerate(hostile):
            own = stored.devices.query("device == @name")["power_kw"].iloc[3]
            lines = page.hover("#chart-commitment", 3.5 / 6, (row + 0.5) / 3)
            assert_rounds_to(values(lines)[name], 100 * own / 4, " % of rated")
        assert set(page.texts("#lookup-vehicles .rows td:first-child")) == set(hostile[:2])
        assert page.text("#lookup-vehicles .chosen > h3") == hostile[1]
        assert page.fits_the_screen()
        page.draw_all()
        assert not page.all("img, .plot svg a, details:not([open])")
        assert set(page.each(".plot", "at.querySelector('.main-svg').width.baseVal.value")) == {670}


@both_sizes
def test_a_vehicle_is_found_and_shown(browser, written, depot, size):
    path, stored = written(depot)
    lookup, curves = "#lookup-vehicles", "#lookup-vehicles figure"
    with opened(browser, path, size) as page:
        assert page.hover("#chart-depot", 1.5 / 8, 0.75) == [
            *("bus10", "Waiting for a point", "2025-01-06 01:00 to 02:00", "1.00 h")
        ]
        assert page.hover("#chart-depot", 1.2 / 8, 0.25)[1:] == [
            *("Charging", "2025-01-06 00:30 to 02:00", "15.0 kWh, at up to 10.0 kW")
        ]
        for order in (["bus1", "bus10"], ["bus10", "bus1"]):  # 20 kWh and 15 kWh
            page.click(f"{lookup} .rows th[data-column=charged_kwh]")
            assert [row["vehicle"] for row in page.rows(f"{lookup} .rows")] == order

        page.type(f"{lookup} input", "BUS1", "ENTER")
        assert page.text(f"{lookup} .chosen > h3") == "bus1"
        own = stored.sessions.query("vehicle == 'bus1'")
        for shown, row in zip(page.rows(f"{lookup} .details"), own.itertuples(), strict=True):
            assert shown["arrival"] == f"{row.arrival:%Y-%m-%d %H:%M}"
            assert_rounds_to(shown["charged_kwh"], row.energy_kwh)
            assert_rounds_to(shown["soc_arrival"], 100 * row.soc_arrival)
        assert values(page.hover(curves, 4.4 / 8))["Power"] == "away"

        page.type(f"{lookup} input", "0")
        assert page.text(f"{lookup} output") == "1\N{EN DASH}1 of 1"
        page.click(f"{lookup} .rows td button")
        schedule = stored.schedule.query("vehicle == 'bus10'").set_index("time")
        for place in (3.9, 4.1):
            row = schedule.loc[stored.steps["time"][int(place)]]
            shown = values(page.hover(curves, place / 16))
            assert_rounds_to(shown["Power"], row["power_kw"], " kW")
            assert_rounds_to(shown["State of charge at the step's end"], 100 * row["soc"], "%")
        page.type(f"{lookup} input", "x")
        assert (page.text(f"{lookup} output"), page.rows(f"{lookup} .rows")) == ("None found", [])
        assert page.fits_the_screen()


@both_sizes
def test_a_bus_is_chosen_on_the_network_and_a_blackout_has_no_voltage(
    browser, written, blackout, size
):
    path, stored = written(blackout)
    voltages = stored.bus_vm_pu.drop(columns="time")
    with opened(browser, path, size) as page:
        lines = page.hover("#chart-voltage", 1.1 / 4)
        assert ("Outage" in lines, set(values(lines).values())) == (True, {"de-energised"})
        lines = page.hover("#chart-voltage", 0.99)
        assert lines[0] == "2025-01-06 03:00 to 04:00"
        assert values(lines)["Live buses, lowest"] == "0.9131 pu"  # Baran and Wu

        page.drawn("#chart-network")
        for step, key in ((0, "HOME"), (3, "END"), (2, "LEFT")):
            page.type("#chart-network input", key=key)
            assert page.text("#chart-network output").startswith(f"2025-01-06 0{step}:00")
            colours = "at.data.find(trace => trace.marker?.colorbar).marker.color"
            (shown,) = page.each("#chart-network .plot", colours)
            assert shown == pytest.approx(voltages.iloc[step].tolist(), abs=5.1e-5)

        page.scroll_to("#chart-network .plot")
        buses, labels = centres(page, points_of(page, "buses")), "#chart-network .textpoint text"
        nearest = [np.linalg.norm(buses - at, axis=1).argmin() for at in centres(page, labels)]
        assert list(map(int, page.texts(labels))) == nearest == list(range(33))
        assert set(page.each(labels, "getComputedStyle(at).visibility")) == {"visible"}
        name, voltage = page.hover_at("#chart-network", *buses[29])
        assert name == "bus 29"
        assert_rounds_to(voltage, voltages["29"][2], " pu")

        page.point(*buses[29], click=True)
        page.wait(lambda: page.text("#lookup-buses .chosen > h3") == "bus 29")
        shown = values(page.hover("#lookup-buses figure", 3.9 / 4))
        assert_rounds_to(shown["Voltage"], voltages["29"][3], " pu")
        assert_rounds_to(shown["Lower limit"], stored.buses["vm_min_limit_pu"][29], " pu")
        assert values(page.hover("#lookup-buses figure", 1.9 / 4))["Voltage"] == "de-energised"

        link = "#outages tbody tr:first-child a"
        page.click(link)
        assert page.text("#lookup-buses .chosen > h3") == page.text(link) == "bus 23"  # 420 kW


@pytest.fixture
def touch_screen(browser):
    if browser.name != "chrome":
        pytest.skip("only Chromium can emulate a touch screen")
    browser.execute_cdp_cmd("Emulation.setTouchEmulationEnabled", {"enabled": True})
    yield browser
    browser.execute_cdp_cmd("Emulation.setTouchEmulationEnabled", {"enabled": False})


def test_a_first_tap_shows_a_hover_and_a_second_chooses(touch_screen, written, blackout):
    with opened(touch_screen, written(blackout)[0], PHONE) as page:
        page.drawn("#chart-network")
        x, y = centres(page, points_of(page, "buses"))[9]

        def tap():
            for kind, points in (("touchStart", [{"x": x, "y": y}]), ("touchEnd", [])):
                event = {"type": kind, "touchPoints": points}
                touch_screen.execute_cdp_cmd("Input.dispatchTouchEvent", event)

        tap()
        assert page.wait(lambda: page.texts("#chart-network .hovertext .line"))[0] == "bus 9"
        time.sleep(0.5)  # or the two would be a double tap
        assert page.text("#lookup-buses .chosen > h3") == "bus 17"  # the lowest voltage
        tap()
        page.wait(lambda: page.all("#lookup-buses tr[aria-current][data-row]:not([data-row='0'])"))
        assert values(page.hover("#lookup-buses figure", 0.4))["Voltage"] == "de-energised"
        assert page.text("#lookup-buses .chosen > h3") == "bus 9"


@pytest.fixture(scope="session")
def city(make_scenario):
    scenario = make_scenario(grid={"network": "mv_oberrhein", "load_scale": [0.5, 1, 0.6, 0.7]})
    return world.run(scenario, "uncontrolled")


@both_sizes
def test_the_most_loaded_transformer_is_marked_and_leads_to_its_curve(browser, written, city, size):
    path, stored = written(city)
    element = stored.summary["max_loading_element"]
    percent = stored.branch_loading_percent[element]
    assert element.startswith("trafo")
    with opened(browser, path, size) as page:
        page.drawn("#chart-network")
        page.click("nav a[href='#network']")
        (slider,), (mark,) = (
            page.boxes("#chart-network input"),
            centres(page, points_of(page, "Most loaded")),
        )
        assert 0 < slider["top"] < mark[1] < size[1]
        if size == DESKTOP:
            assert page.boxes("#chart-network .nsewdrag")[0]["bottom"] <= size[1]
        assert (
            np.linalg.norm(centres(page, points_of(page, "Transformer")) - mark, axis=1).min() < 1
        )
        assert np.linalg.norm(centres(page, points_of(page, "buses")) - mark, axis=1).min() > 10
        name, loading = page.hover_at("#chart-network", *mark)
        assert name.startswith(element)
        assert_rounds_to(loading, percent.max(), "%")

        page.point(*mark, click=True)
        page.wait(lambda: page.all("#lookup-branches figure[data-drawn]"))
        assert page.text("#lookup-branches .chosen > h3") == name
        shown = values(page.hover("#lookup-branches figure", 2.9 / 4))
        assert_rounds_to(shown["Loading"], percent[2], "%")
        assert shown["Limit"] == "100.0%"

        page.type("#lookup-branches input", "line 5", "ENTER")
        shown = values(page.hover("#lookup-branches figure", 0.9 / 4))
        assert_rounds_to(shown["Loading"], stored.branch_loading_percent["line 5"][0], "%")


def test_every_one_of_many_vehicles_has_its_row_and_sessions(browser, crowd, tmp_path):
    results = crowd(10_000, 120)
    (path := tmp_path / "report.html").write_bytes(report.run_page(results).encode())
    by_wait = results.customers.sort_values("waiting_hours")
    with opened(browser, path) as page:
        assert page.text("#lookup-vehicles output").endswith(" of 10,000")
        for row, has_curves in ((by_wait.iloc[0], False), (by_wait.iloc[5000], True)):
            page.one("#lookup-vehicles input").clear()
            page.type("#lookup-vehicles input", row["vehicle"], "ENTER")
            assert_rounds_to(page.rows("#lookup-vehicles .rows")[0]["bill"], row["bill"])
            (session,) = page.rows("#lookup-vehicles .details")
            assert_rounds_to(session["bill"], results.sessions["bill"][row.name])
            assert page.one("#lookup-vehicles .left-out").is_displayed() != has_curves
        power_kw = results.schedule.query("session == @row.name + 1")["power_kw"].iloc[77]
        shown = values(page.hover("#lookup-vehicles figure", 77.5 / 120))
        assert_rounds_to(shown["Power"], power_kw, " kW")


@both_sizes
def test_a_comparison_shows_each_case_whole(browser, written, studies, hostile, size):
    path, stored = written(studies("compare"))
    with opened(browser, path, size) as page:
        for shown, (_, run) in zip(page.rows("#ranking"), stored["runs"].iterrows(), strict=True):
            assert shown["case"] == run["case"]
            for key in ("cost_adjusted", "cost_total", "peak_import_kw"):
                assert_rounds_to(shown[key], run[key])
        assert max(box["right"] for box in page.boxes("#ranking td")) <= size[0]
        lines = page.hover("#chart-import_kw", 18.6 / 24)
        assert lines[0] == "2025-01-06 18:00 to 19:00"
        for case, text in zip(stored.summary["ranking"], lines[1:], strict=True):
            import_kw = stored["steps"].query("case == @case")["import_kw"].iloc[18]
            assert text.startswith(case[:25])
            assert_rounds_to(text.rpartition(": ")[2], import_kw, " kW")
        assert {name[:25] for name in hostile} == {text[:25] for text in lines[1:]}
        assert not page.all("img, .plot svg a")


def test_a_study_shows_the_answer_of_its_summary(browser, written, studies, kind):
    path, stored = written(studies(kind))
    summary = stored.summary
    with opened(browser, path, PHONE) as page:
        assert page.text("#verdict") == summary["headline"]
        page.drawn("figure")
        assert page.fits_the_screen()
        expected = summary | summary.get("compromise", {}) | summary.get("chosen", {})
        if kind == "outages":
            expected = stored["elements"].iloc[0].to_dict() | expected
            lines = page.hover("#chart-loss", 4.9 / 6)
            assert lines[0] == "Start at 2025-01-06 16:00"
            assert_rounds_to(values(lines)["All"], stored["trials"]["lost_load_kwh"][4], " kWh")
        shown = assert_shows_figures(page, "section:first-of-type", expected)
        assert bool(shown) == (kind in ("pareto", "plan", "outages"))
        if kind == "hosting":
            vehicles = [int(row["vehicles"]) for row in page.rows("#capacity")]
            assert vehicles == list(summary["capacity"].values())
        page.draw_all()
