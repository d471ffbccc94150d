"""The pages in headless Chromium."""

import json
from contextlib import contextmanager

import pytest

pytestmark = [pytest.mark.browser, pytest.mark.slow]

WIDE, PHONE = {"width": 1100, "height": 800}, {"width": 375, "height": 700}
PATIENCE_MS = 120_000


@contextmanager
def opened(browser, path, size=WIDE):
    """The page, in a browser that keeps another zone's time. It must stay silent and offline."""
    context = browser.new_context(viewport=size, timezone_id="America/Los_Angeles")
    context.set_default_timeout(PATIENCE_MS)
    page, trouble = context.new_page(), []
    page.on("console", lambda message: trouble.append(message.text))
    page.on("pageerror", lambda error: trouble.append(str(error)))
    page.on("dialog", lambda dialog: (trouble.append(dialog.message), dialog.dismiss()))
    page.on("request", lambda request: trouble.extend(fetched(request.url, path)))
    page.goto(path.as_uri())
    yield page
    context.close()
    assert trouble == []


def fetched(url, path):
    return [] if url == path.as_uri() or url.startswith(("data:", "blob:")) else [url]


def drawn(page, name):
    page.locator(f"#chart-{name}").scroll_into_view_if_needed()
    figure = page.locator(f"#chart-{name}[data-drawn]")
    figure.wait_for()
    return figure


def draw_all(page):
    names = page.locator("figure").evaluate_all("all => all.map(at => at.id.slice(6))")
    assert names
    for name in names:
        assert drawn(page, name).locator(".cartesianlayer").locator("path, image").count()


def shown_figures(page):
    pairs = "all => all.map(at => [at.dataset.figure, at.textContent])"
    return page.locator("[data-figure]").evaluate_all(pairs)


def assert_rounds_to(text, value, key):
    value *= 100 if key in ("lpsp", "solver_gap") else 1
    half_digit = 0.5 * 10.0 ** -len(text.partition(".")[2])
    assert float(text.replace(",", "")) == pytest.approx(value, abs=half_digit + 1e-6), key


def fits_the_screen(page):
    return page.evaluate("document.documentElement.scrollWidth <= innerWidth")


def written(results, folder):
    results.write(folder)
    return folder / "report.html", json.loads((folder / "summary.json").read_text(encoding="utf-8"))


@pytest.mark.parametrize("run", ["feeder", "microgrid"])
def test_a_run_shows_the_figures_of_its_summary(browser, request, run, tmp_path):
    path, summary = written(request.getfixturevalue(run), tmp_path / "out")
    with opened(browser, path, PHONE) as page:
        assert page.locator("#verdict").inner_text().lower().startswith(summary["verdict"])
        shown = shown_figures(page)
        assert {"cost_total", "vm_min_pu", "peak_import_kw", "ev_energy_kwh"} <= dict(shown).keys()
        for key, text in shown:
            assert_rounds_to(text, summary[key], key)
        assert page.locator("#chart-network[data-drawn]").count() == 0  # until it is scrolled to
        draw_all(page)
        assert fits_the_screen(page)
        lowest = "at => Math.min(...at.data.find(t => t.name.endsWith('lowest')).y)"
        plot = drawn(page, "voltage").locator(".plot")
        assert plot.evaluate(lowest) == pytest.approx(summary["vm_min_pu"], abs=1e-6)


def test_the_slider_shows_each_step_and_printing_draws_every_chart(browser, feeder, tmp_path):
    path, _ = written(feeder, tmp_path / "out")
    voltages = feeder.bus_vm_pu.drop(columns="time")
    with opened(browser, path) as page:
        network = drawn(page, "network")
        colours = "at => at.data.find(trace => trace.marker?.colorbar).marker.color"
        fills = "all => all.map(point => point.style.fill).join()"
        pictures = set()
        for step, key in ((2, None), (0, "Home"), (1, "ArrowRight"), (3, "End")):
            if key:
                network.locator("input").press(key)
            assert network.locator("output").inner_text().startswith(f"2025-01-06 0{step}:00")
            shown = network.locator(".plot").evaluate(colours)
            assert shown == pytest.approx(voltages.iloc[step].tolist(), abs=5.1e-5)
            pictures.add(network.locator(".scatterlayer .point").evaluate_all(fills))
        assert len(pictures) == 4

        # What is on the page when the handlers return is what gets printed.
        widths = page.evaluate(
            """() => {
                dispatchEvent(new Event("beforeprint"));
                return [...document.querySelectorAll(".plot")].map(
                    plot => plot.querySelector(".main-svg")?.getAttribute("width"));
            }"""
        )
        assert set(widths) == {"670"}
        assert page.locator("details:not([open])").count() == 0


def test_names_stay_text_and_a_repeated_hour_is_shown_twice(browser, microgrid, hostile, tmp_path):
    path, _ = written(microgrid, tmp_path / "out")
    with opened(browser, path) as page:
        assert page.locator("h1").inner_text() == hostile[0]
        assert set(page.locator("td[data-column=vehicle]").all_inner_texts()) == set(hostile[:2])
        generators = drawn(page, "commitment")
        ticks = generators.locator(".ytick text").all_text_contents()
        assert [tick[:20] for tick in ticks] == [name[:20] for name in hostile]
        for row, name in enumerate(hostile):
            assert name in hover(generators, 3.5 / 6, (row + 0.5) / 3)

        power = drawn(page, "power")
        assert power.locator(".y2title").text_content() == "<b>€/kWh"
        hours = [tick[:5] for tick in power.locator(".xtick text").all_text_contents()]
        assert hours == ["00:00", "01:00", "02:00", "02:00", "03:00", "04:00", "05:00"]
        assert hover(power, 2.2 / 6, 0.5).startswith("02:00 CEST")
        page.set_viewport_size(PHONE)  # with fewer ticks, a hover cannot borrow a tick's label
        power.locator(".xtick text").nth(3).wait_for(state="detached")
        assert hover(power, 3.2 / 6, 0.5).startswith("2025-10-26 02:00 CET")
        assert page.locator("img, .plot svg a").count() == 0


def hover(figure, across, down):
    """The text that appears with the mouse at these shares of the plot's area."""
    page, area, layer = (
        figure.page,
        figure.locator(".nsewdrag").first,
        figure.locator(".hoverlayer"),
    )
    area.evaluate("at => at.scrollIntoView({block: 'center'})")
    page.mouse.move(0, 0)
    layer.locator("text").first.wait_for(state="detached")
    box = area.bounding_box()
    page.mouse.move(box["x"] + across * box["width"], box["y"] + down * box["height"])
    layer.locator("text").first.wait_for()
    return " ".join(layer.locator(".legendtitletext, .hovertext").all_text_contents())


def test_a_study_shows_the_answer_of_its_summary(browser, studies, hostile, kind, tmp_path):
    study, folder = studies(kind), tmp_path / "out"
    study.write(folder)
    summary = json.loads((folder / "summary.json").read_text(encoding="utf-8"))
    with opened(browser, folder / "report.html", PHONE) as page:
        assert page.locator("#verdict").text_content() == summary["headline"]
        draw_all(page)
        assert fits_the_screen(page)
        expected = summary | summary.get("compromise", {}) | summary.get("chosen", {})
        if kind == "outages":
            expected = study["elements"].iloc[0].to_dict() | expected
        answer = page.locator("section").first
        assert bool(shown_figures(answer)) == (kind in ("pareto", "plan", "outages"))
        for key, text in shown_figures(answer):
            assert_rounds_to(text, expected[key], key)
        if kind == "hosting":
            shown = answer.locator("td[data-column=vehicles]").all_inner_texts()
            assert list(map(int, shown)) == list(summary["capacity"].values())
        if kind == "compare":
            assert answer.locator("td[data-column=case]").all_text_contents() == summary["ranking"]
            legend = drawn(page, "import_kw").locator(".legendtext").all_text_contents()
            assert {text[:25] for text in legend} == {name[:25] for name in hostile}
            assert page.locator("img, .plot svg a").count() == 0
