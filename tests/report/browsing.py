"""Headless Chromium and Firefox, and a report in them as its reader handles it."""

import os
import shutil
from contextlib import contextmanager
from importlib.util import find_spec

import numpy as np
import pytest

DESKTOP, PHONE = (1280, 800), (390, 760)
PATIENCE_SECONDS = 120

_PROGRAMS = {  # the names that a browser may have, and its driver
    "chromium": (("chromium", "chromium-browser", "google-chrome", "chrome"), "chromedriver"),
    "firefox": (("firefox-esr", "firefox"), "geckodriver"),
}
_QUIET = (
    *("--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking"),
    *("--disable-component-update", "--disable-sync", "--disable-dev-shm-usage"),
)
_SETTLED = """
    arguments[0].scrollIntoView({block: "center"});
    return [...document.querySelectorAll("figure:not([data-drawn], [hidden])")].every(figure => {
        const box = figure.getBoundingClientRect();
        return box.bottom < -500 || box.top > innerHeight + 500;
    });
"""
_HOVER = """
    const lines = [...arguments[0].querySelectorAll(".hovertext text.nums")].flatMap(
        text => text.querySelector(".line") ? [...text.querySelectorAll(".line")] : [text]);
    return lines.map(line => line.textContent.replace("■ ", ""));
"""


@pytest.fixture(scope="session", params=list(_PROGRAMS))
def browser(request):
    with started(request.param) as driver:
        yield driver


def started(name):
    """The browser keeps another zone's time than any scenario, which must not show."""
    names, driver_name = _PROGRAMS[name]
    program, driver = next(filter(None, map(shutil.which, names)), None), shutil.which(driver_name)
    if not (program and driver and find_spec("selenium")):
        required = os.environ.get("MOSAIK_EV_REQUIRE_BROWSER") == "1"
        (pytest.fail if required else pytest.skip)(f"needs selenium, {names[0]} and {driver_name}")
    from selenium import webdriver

    if name == "chromium":
        kind, service, options = (
            webdriver.Chrome,
            webdriver.ChromeService,
            webdriver.ChromeOptions(),
        )
        is_root = hasattr(os, "geteuid") and os.geteuid() == 0
        options.arguments.extend([*_QUIET, *["--no-sandbox"] * is_root])
    else:
        kind, service = webdriver.Firefox, webdriver.FirefoxService
        options = webdriver.FirefoxOptions()
    options.binary_location, options.enable_bidi = program, True
    options.add_argument("--headless")
    environment = os.environ | {"TZ": "America/Los_Angeles"}
    return kind(options=options, service=service(driver, env=environment))


@contextmanager
def opened(driver, path, size=DESKTOP):
    """The page, which must log nothing, raise nothing and ask the network for nothing."""
    page, trouble = Report(driver), []
    console = driver.script.add_console_message_handler(trouble.append)
    errors = driver.script.add_javascript_error_handler(trouble.append)
    try:
        driver.get("about:blank")  # or the same page would keep its place
        page.resize(size)
        driver.get(path.as_uri())
        page.wait(lambda: page.all("body[data-ready]"))
        yield page
        assert page.run("return performance.getEntriesByType('resource').map(r => r.name)") == []
        assert not page.run(_REFUSED)
    finally:
        driver.script.remove_console_message_handler(console)
        driver.script.remove_javascript_error_handler(errors)
    assert not trouble, [entry.text for entry in trouble]


_REFUSED = """
    const reports = new ReportingObserver(() => {}, {types: ["csp-violation"], buffered: true});
    reports.observe();
    return reports.takeRecords().map(report => report.body.blockedURL);
"""


class Report:
    """Elements are named by CSS selectors."""

    def __init__(self, driver):
        self.driver, self.run = driver, driver.execute_script

    def resize(self, size):
        viewport = dict(zip(("width", "height"), size, strict=True))
        context = self.driver.current_window_handle
        self.driver.browsing_context.set_viewport(context=context, viewport=viewport)

    def wait(self, condition):
        from selenium.webdriver.support.wait import WebDriverWait

        return WebDriverWait(self.driver, PATIENCE_SECONDS, 0.05).until(lambda _: condition())

    def one(self, selector):
        return self.driver.find_element("css selector", selector)

    def all(self, selector):
        return self.driver.find_elements("css selector", selector)

    def each(self, selector, expression):
        """A JavaScript expression of `at`, for each element."""
        script = f"return [...document.querySelectorAll(arguments[0])].map(at => {expression})"
        return self.run(script, selector)

    def texts(self, selector):
        return self.each(selector, "at.textContent")

    def text(self, selector):
        (text,) = self.texts(selector)
        return text

    def boxes(self, selector):
        return self.each(selector, "at.getBoundingClientRect().toJSON()")

    def rows(self, selector):
        """A table's rows, each as its cells' texts by column."""
        cells = "Object.fromEntries([...at.cells].map(c => [c.dataset.column, c.textContent]))"
        return self.each(f"{selector} tbody tr", cells)

    def scroll_to(self, selector):
        self.run("arguments[0].scrollIntoView({block: 'center'})", self.one(selector))

    def click(self, selector):
        self.scroll_to(selector)
        self.one(selector).click()

    def type(self, selector, text="", key=None):
        """`key` is the name of one to press after the text, such as "ENTER"."""
        from selenium.webdriver import Keys

        self.one(selector).send_keys(text, getattr(Keys, key) if key else "")

    def drawn(self, figure):
        """Scroll to it, and wait until no chart near it is still to be drawn, which may move it."""
        self.wait(lambda: self.run(_SETTLED, self.one(figure)))
        return figure

    def draw_all(self):
        """As for printing. What is on the page when the handlers return is what gets printed."""
        self.run("dispatchEvent(new Event('beforeprint'))")
        marks = self.each(
            "figure", "at.querySelectorAll('.cartesianlayer :is(path, image)').length"
        )
        assert marks and all(marks), marks

    def fits_the_screen(self):
        return self.run("return document.documentElement.scrollWidth <= innerWidth")

    def point(self, x, y, click=False):
        from selenium.webdriver.common.actions.action_builder import ActionBuilder

        actions = ActionBuilder(self.driver, duration=0)
        actions.pointer_action.move_to_location(round(x), round(y))
        if click:
            actions.pointer_action.click()
        actions.perform()

    def hover_at(self, figure, x, y):
        """The lines that appear with the pointer at this place on the screen."""
        element = self.one(figure)
        self.point(1, 1)
        self.wait(lambda: not self.run(_HOVER, element))
        self.point(x, y)
        lines = self.wait(lambda: self.run(_HOVER, element))
        (box,) = self.boxes(f"{figure} .hovertext text.nums")
        assert 0 <= box["left"] < box["right"] <= self.run("return innerWidth"), lines
        return lines

    def hover(self, figure, across, down=0.5):
        """With the pointer at these shares of the first panel's width and height."""
        self.scroll_to(f"{self.drawn(figure)} .nsewdrag")
        box = self.boxes(f"{figure} .nsewdrag")[0]
        x, y = box["x"] + across * box["width"], box["y"] + down * box["height"]
        return self.hover_at(figure, x, y)


def assert_rounds_to(text, value, unit=None):
    """The text is the value with at most four decimals, and then the unit if one is given."""
    number = text
    if unit is not None:
        assert text.endswith(unit), text
        number = text.removesuffix(unit).strip()
    decimals = len(number.partition(".")[2])
    assert decimals <= 4 or abs(value) < 1e-3, text
    half_digit = 5e-4 if number == "0" else 0.5 * 10.0**-decimals
    assert float(number.replace(",", "")) == pytest.approx(value, abs=half_digit + 1e-6), text


def values(lines):
    """A hover's lines as a mapping. No name may stand in it twice."""
    pairs = [line.rsplit(": ", 1) for line in lines if ": " in line]
    assert len(dict(pairs)) == len(pairs), lines
    return dict(pairs)


def centres(page, selector):
    boxes = page.boxes(selector)
    return np.array([[b["x"] + b["width"] / 2, b["y"] + b["height"] / 2] for b in boxes])
