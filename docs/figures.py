"""Draw the job pages' figures from those pages' own inputs, and renew the notebook's output.

`make figures` runs this. Name some pages, as in `python docs/figures.py depot notebook`, to renew
only those.
"""

import contextlib
import runpy
import sys
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import nbclient
import nbformat
import pandas as pd
from matplotlib.dates import DateFormatter
from page_blocks import DOCS, save_files, script_of

import mosaik_ev

BLUE, ORANGE, GREEN, GREY = "#0072b2", "#d55e00", "#009e73", "#666666"


def draw_steps(axes, times, values, label, colour, **style):
    """Draw each value from its time until the next."""
    starts = pd.DatetimeIndex(times).tz_localize(None)
    edges = starts.append(starts[-1:] + (starts[1] - starts[0]))
    axes.stairs(values, edges, baseline=None, label=label, color=colour, linewidth=1.8, **style)
    axes.xaxis.set_major_formatter(DateFormatter("%H:%M"))
    axes.set_xlabel("Time of day")


def draw_limit(axes, value):
    axes.axhline(value, color="black", linestyle=":", linewidth=1, label="limit")


def variables_of(page):
    Path("page.py").write_text(script_of(page, "python"), encoding="utf-8")
    return runpy.run_path("page.py", run_name="__main__")


def planner(axes, page):
    study = mosaik_ev.compare(".", mosaik_ev.Runner(workers=1), keep_results=True)
    cases = zip(study.runs.items(), (GREY, ORANGE, GREEN, BLUE), strict=True)
    for (name, run), colour in cases:
        loading, label = (
            run.steps.max_loading_percent,
            name.removeprefix("cases/").replace("_", " "),
        )
        style = "--" if colour == BLUE else "-"
        draw_steps(axes, run.steps.time, loading, label, colour, linestyle=style)
    draw_limit(axes, 100)
    axes.set(ylabel="Highest loading (%)", ylim=0)


def depot(axes, page):
    for strategy, colour in (("uncontrolled", ORANGE), ("optimal", BLUE)):
        steps = mosaik_ev.run("depot", strategy).steps
        draw_steps(axes, steps.time, steps.import_kw, strategy, colour)
    draw_limit(axes, steps.import_limit_kw.max())
    axes.set_ylabel("Import (kW)")


def microgrid(axes, page):
    for hours, label, colour in ((None, "least cost", ORANGE), (3, "with ride-through", BLUE)):
        scenario = mosaik_ev.load_scenario("island", {"dispatch.ride_through_hours": hours})
        trials = mosaik_ev.outages(scenario, mosaik_ev.Runner(workers=1), hold_hours=0)["trials"]
        draw_steps(axes, trials.time, trials.lost_critical_kwh, label, colour)
    axes.set(xlabel="Start of a three-hour outage", ylabel="Critical load lost (kWh)")


def co_simulation(axes, page):
    names = variables_of(page)
    for name, label, colour in (("first", "not known", ORANGE), ("second", "known", BLUE)):
        steps = names[name].steps
        draw_steps(axes, steps.time, steps.ev_kw, f"vehicles, factory {label}", colour)
    draw_steps(axes, steps.time, steps.foreign_kw, "factory", GREY, linestyle=":")
    axes.set_ylabel("Power (kW)")


def learning(axes, page):
    episode = variables_of(page)["env"].unwrapped
    runs = (episode.results(), "constant power", ORANGE), (episode.optimal(), "optimal", BLUE)
    for run, label, colour in runs:
        draw_steps(axes, run.steps.time, run.steps.ev_kw, label, colour)
    prices = axes.twinx()
    draw_steps(prices, run.steps.time, run.steps.import_price, "price", GREY, linestyle=":")
    prices.set(ylabel="Price per kWh", ylim=0)
    axes.set_ylabel("Charging power (kW)")


if __name__ == "__main__":
    for draw in (planner, depot, microgrid, co_simulation, learning):
        name = draw.__name__.replace("_", "-")
        if sys.argv[1:] and name not in sys.argv:
            continue
        page = DOCS.absolute() / "jobs" / f"{name}.md"
        figure, axes = plt.subplots(figsize=(7.5, 3.2), layout="constrained")
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            save_files(page, Path(folder))
            draw(axes, page)
        axes.grid(alpha=0.25)
        axes.margins(x=0)
        figure.legend(loc="outside upper center", ncols=5, frameon=False)
        figure.savefig(DOCS / "images" / f"{name}.png", dpi=110, metadata={"Software": None})
    if not sys.argv[1:] or "notebook" in sys.argv:
        path = DOCS / "notebooks" / "feeder.ipynb"
        notebook = nbformat.read(path, as_version=4)
        nbformat.write(nbclient.execute(notebook, record_timing=False), path)
