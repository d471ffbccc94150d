"""What is lost, and whether the network holds, if an outage begins in any step of a run."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from mosaik_ev.core.errors import InputError
from mosaik_ev.core.listing import counted
from mosaik_ev.devices.registry import SERVICES
from mosaik_ev.results.headline import amount, in_words, moment
from mosaik_ev.results.island_support import SUPPORT
from mosaik_ev.run_results import Results
from mosaik_ev.scenario.consistency import shares_for_percent
from mosaik_ev.scenario.loading import ScenarioLike, as_scenario
from mosaik_ev.scenario.model import Scenario
from mosaik_ev.studies.outage_checks import NETWORK_FAILURES
from mosaik_ev.studies.outage_settings import (
    Failing,
    OutagesSettings,
    emergency_limits,
    failing_elements,
    tie_lines,
)
from mosaik_ev.studies.outage_trials import trial
from mosaik_ev.studies.result import Study
from mosaik_ev.studies.runner import IN_PROCESS, Runner
from mosaik_ev.studies.settings import read_settings
from mosaik_ev.world import run

MAX_TRIALS = 100_000
_DRIVERS = (
    "Whether drivers still get their energy after an outage: a trial ends with it. Give the "
    "scenario an [[outage]] and run that."
)
_TEXTS = ("verdict", "failures", "max_loading_element", "closed", "error")
_MOST_NAMED = 3
_LOADING_LIMITS = ("emergency_loading_percent", "emergency_transformer_loading_percent")
_FIGURES = (
    "hours",
    "lost_load_kwh",
    "lost_critical_kwh",
    *(f"{service}_unmet_kwh" for service in SERVICES),
    "lpsp",
    *(f"{name}_kwh" for name in SUPPORT),
    "cost_island_payments",
    "hold_hours",
    "vm_min_pu",
    "vm_max_pu",
    "max_loading_percent",
)


def outages(scenario: ScenarioLike, runner: Runner | None = None, **given: Any) -> Study:
    """Run the scenario once, and then simulate an unplanned outage from each of its steps.

    Expected values take every start as equally likely, and leave out trials that the horizon cuts
    short. With such trials, `worst_is_lower_bound` is true. If critical load lasts to the horizon's
    end, the test for `hold_hours` repeats the horizon without refilling the batteries.

    Parameters
    ----------
    scenario
        A `Scenario`, or anything that `load_scenario` takes.
    runner
        A `Runner`. Without one, the runs stay in this process and are not saved.
    given
        Keyword arguments that replace the keys of the table `[outages]`.

    Returns
    -------
    A `Study`. Its summary lists the elements that fail in `failing`.

    Tables
    ------
    elements
        One row per failing element: `expected_lost_load_kwh`, `worst_lost_load_kwh`,
        `expected_lost_critical_kwh`, `worst_lost_critical_kwh`, the starts that lose most load
        (`worst_load_time`) and most critical load (`worst_time`), the shares of starts that lose
        load (`loss_share`) and that fail (`failing_share`), `least_hold_hours`, `max_loading_time`,
        and the worst verdict and extremes of its trials.
    trials
        One row per element and start: `element`, `time`, `hours`, `is_cut_short`, `verdict`,
        `failures`, `error`, the ties that were `closed`, and a run's figures for extremes, lost
        load and support, over those hours. `hold_hours` is how long critical load alone is supplied
        by the order of support, and `hold_is_lower_bound` marks where it outlasted the trial.

    Raises
    ------
    InputError
        If the scenario or the study's keys are invalid.
    """
    scenario = as_scenario(scenario)
    chosen, clock = read_settings(scenario, "outages", OutagesSettings, given), scenario.clock
    failing, starts, steps = prepare(scenario, chosen)
    hold_steps = int(min(chosen.hold_hours, clock.hours) / clock.step_hours + 1e-9)
    results = run(scenario)
    common = {
        "steps": steps,
        "hold_steps": hold_steps,
        "tie_lines": tie_lines(scenario, chosen),
        "settings": chosen.model_dump(exclude={"lines", "transformers"}, exclude_defaults=True),
    }

    def jobs() -> Iterator[dict[str, Any]]:
        for step in starts:
            for element in failing:
                yield {"step": step, "element": element, **common}

    with (runner or IN_PROCESS).session(scenario) as session:
        rows = [
            {
                "element": " ".join(map(str, done.job["element"] or ["connection"])),
                "time": clock.time_of(done.job["step"]),
                "is_cut_short": done.job["step"] + steps > clock.steps,
                **dict.fromkeys(_TEXTS, ""),
                **(done.value or {"hold_is_lower_bound": False, "verdict": "error"}),
                "error": done.error or "",
            }
            for done in session.map(trial, jobs(), "Outages", len(failing) * len(starts))
        ]
    rows = [row for first in range(len(failing)) for row in rows[first :: len(failing)]]
    columns = ["element", "time", *_FIGURES, "hold_is_lower_bound", *_TEXTS, "is_cut_short"]
    trials = pd.DataFrame(rows, columns=columns).astype(dict.fromkeys(_FIGURES, float))
    elements = pd.DataFrame(
        {"element": element} | _figures(rows) | _verdict(rows)
        for element, rows in trials.groupby("element", sort=False)
    )
    hours = steps * clock.step_hours
    unchecked = []
    if (beyond := starts[-1] + steps - clock.steps) > 0:
        unchecked.append(
            f"The rest of the outages from {moment(trials.time[trials.is_cut_short].min())} on, "
            "which may lose more or fail after the horizon's end. To try them in full, raise "
            f"time.hours to {(clock.steps + beyond) * clock.step_hours:g} or more."
        )
    unchecked += [sentence for row in rows for sentence in row.get("not_checked", ())]
    unchecked += results.summary["not_checked"] + [_DRIVERS] * bool(results.summary["sessions"])
    if left := clock.steps - sum(min(steps, starts.step, clock.steps - at) for at in starts):
        unchecked.append(
            f"{left:,} of the {clock.steps:,} steps, which lie in no trial and may hold the peak. "
            "Lower outages.every_hours."
        )
    figures = _summary(scenario, results, trials, hours)
    summary = figures | {
        "warnings": [*shares_for_percent(chosen, _LOADING_LIMITS), *figures["warnings"]],
        "failing": elements.element[elements.verdict != "pass"].tolist(),
        "not_checked": list(dict.fromkeys(unchecked)),
        "settings": chosen.model_dump() | {"hours": hours},
    }
    tables = {"elements": elements, "trials": trials}
    return Study.of("outages", scenario, summary, tables, {"run": results})


def prepare(scenario: Scenario, chosen: OutagesSettings) -> tuple[list[Failing], range, int]:
    """Return the elements that fail, the start steps and the step count."""
    clock = scenario.clock
    usual_h = scenario.dispatch.ride_through_hours or 1.0
    steps = min(int(np.ceil(usual_h / clock.step_hours - 1e-9)), clock.steps)
    steps = _whole_steps(scenario, chosen.hours, "hours") if chosen.hours else steps
    every = _whole_steps(scenario, chosen.every_hours, "every_hours") if chosen.every_hours else 1
    failing, starts = failing_elements(scenario, chosen), range(0, clock.steps, every)
    emergency_limits(scenario, chosen)  # both refuse what does not fit the scenario
    tie_lines(scenario, chosen)
    if len(failing) * len(starts) > MAX_TRIALS:
        raise InputError(
            f"{len(failing) * len(starts):,} outages are more than the limit of {MAX_TRIALS:,}. "
            "Raise outages.every_hours, or name fewer outages.lines."
        )
    return failing, starts, steps


def _whole_steps(scenario: Scenario, hours: float, key: str) -> int:
    clock = scenario.clock
    steps = round(hours / clock.step_hours)
    if not 1 <= steps <= clock.steps or abs(hours / clock.step_hours - steps) > 1e-6:
        raise InputError(
            f"outages.{key} is {hours:g}, but must be a whole number of steps of "
            f"{clock.step_hours:g} hours, and at most the horizon's {clock.hours:g}."
        )
    return steps


def _worst_in(trials: pd.DataFrame, key: str) -> pd.Series:
    """The trial with the most of one loss. The other loss decides between equals."""
    order = list(dict.fromkeys([key, "lost_critical_kwh", "lost_load_kwh"]))
    ranked = trials.sort_values(order, ascending=False, kind="stable", key=lambda kwh: kwh.round(6))
    return ranked.iloc[0]


def _whole(done: pd.DataFrame) -> pd.DataFrame:
    """Without the trials that the horizon's end cuts short, which would lower a mean."""
    return done[~done.is_cut_short]


def _figures(trials: pd.DataFrame) -> dict[str, Any]:
    done = trials[trials.error == ""]
    whole = _whole(done)
    return {
        "expected_lost_load_kwh": whole.lost_load_kwh.mean(),
        "expected_lost_critical_kwh": whole.lost_critical_kwh.mean(),
        "worst_lost_load_kwh": done.lost_load_kwh.max(),
        "worst_lost_critical_kwh": done.lost_critical_kwh.max(),
        "worst_is_lower_bound": bool(trials.is_cut_short.any()),
        "worst_time": _worst_in(done, "lost_critical_kwh").time if len(done) else pd.NaT,
        "worst_load_time": _worst_in(done, "lost_load_kwh").time if len(done) else pd.NaT,
        "loss_share": (whole.lost_load_kwh > 0).mean(),
        "least_hold_hours": done.hold_hours.min(),
    }


def _verdict(trials: pd.DataFrame) -> dict[str, Any]:
    """An element passes if all of its trials do. A trial that did not finish has not passed."""
    verdicts = set(trials.verdict)
    failures = (name for names in trials.failures for name in names.split(", ") if name)
    # A trial that passes until the horizon's end might have failed after it.
    decided = (trials.verdict == "fail") | ((trials.verdict == "pass") & ~trials.is_cut_short)
    busiest = trials.sort_values("max_loading_percent", ascending=False, kind="stable").iloc[0]
    return {
        "verdict": next(verdict for verdict in ("fail", "error", "pass") if verdict in verdicts),
        "failures": ", ".join(dict.fromkeys(failures)),
        "failing_share": (trials.verdict[decided] == "fail").mean(),
        "vm_min_pu": trials.vm_min_pu.min(),
        "vm_max_pu": trials.vm_max_pu.max(),
        "max_loading_percent": busiest.max_loading_percent,
        "max_loading_element": busiest.max_loading_element,
        "max_loading_time": busiest.time if busiest.max_loading_element else pd.NaT,
        "closed": "; ".join(dict.fromkeys(filter(None, trials.closed))),
    }


def _network_sentences(done: pd.DataFrame) -> list[str]:
    """Say whether the network holds. For a lost connection, say so only if it does not."""
    broken = done[done.failures.str.contains("|".join(NETWORK_FAILURES))]
    if broken.empty:
        holds = "In these trials the network keeps its limits."
        return [holds] * bool((done.element != "connection").any())
    names = broken.element.replace("connection", "the connection").unique().tolist()
    kinds = [name for name in NETWORK_FAILURES if broken.failures.str.contains(name).any()]
    without = in_words(names[:_MOST_NAMED], len(names))
    sentences = [f"The network fails on the loss of {without}: {', '.join(kinds)}."]
    if "loading" in kinds and broken.max_loading_percent.notna().any():
        row = broken.loc[broken.max_loading_percent.idxmax()]
        sentences.append(
            f"The highest loading is {row.max_loading_percent:,.1f}% on {row.max_loading_element} "
            f"({row.element} lost, from {moment(row.time)})."
        )
    return sentences


def _summary(
    scenario: Scenario, base: Results, trials: pd.DataFrame, hours: float
) -> dict[str, Any]:
    figures, done = _figures(trials), trials[trials.error == ""]
    warnings = []
    if len(done) < len(trials):
        first = trials.error[trials.error != ""].iloc[0]
        warnings.append(
            f"{len(trials) - len(done)} trials failed and are left out. The first: {first}"
        )
    if not base.passed:
        failures = ", ".join(base.summary["failures"])
        warnings.append(f"The run that the outages interrupt fails even without them: {failures}.")
    if scenario.outages:
        warnings.append("The scenario's own outages happen as well, and their losses are included.")
    if not scenario.loads.critical_share.any():
        warnings.append("No load is critical. Set critical_share in [grid] or [[load]].")
    worst = None
    if len(done):
        row = _worst_in(done, "lost_critical_kwh")
        worst = {key: row[key] for key in ("element", "time", "lost_load_kwh", "lost_critical_kwh")}
    sentences = _unmet_sentences(done) + _network_sentences(done) + _hold_sentences(done)
    kept = ("expected_lost_load_kwh", "expected_lost_critical_kwh", "least_hold_hours")
    return {
        "headline": " ".join([_headline(trials, hours), *sentences]),
        "strategy": scenario.dispatch.strategy,
        **{key: None if np.isnan(figures[key]) else float(figures[key]) for key in kept},
        **{
            f"expected_{key}": float(_whole(done)[key].mean()) if len(done) else None
            for key in (f"{service}_unmet_kwh" for service in SERVICES)
        },
        "worst": worst and worst | {"time": worst["time"].isoformat()},
        "worst_is_lower_bound": figures["worst_is_lower_bound"],
        "run_count": len(trials),
        "error_count": len(trials) - len(done),
        "warnings": [*warnings, *base.summary["warnings"]],
    }


def _hold_sentences(done: pd.DataFrame) -> list[str]:
    if done.hold_hours.isna().all():
        return []
    row = done.loc[done.hold_hours.idxmin()]
    lasts = f"If nothing else is served, critical load lasts {row.hold_hours:g} h"
    if row.hold_is_lower_bound:
        return [f"{lasts} or more."]
    return [f"{lasts} at worst ({row.element}, from {moment(row.time)})."]


def _unmet_sentences(done: pd.DataFrame) -> list[str]:
    stopped = int(done.failures.str.contains("lost_charging").sum())
    charging = f"Vehicles that need energy are de-energised in {counted(stopped, 'outage')}."
    return [charging] * bool(stopped) + [
        f"Of {service}, {amount(_whole(done)[key].mean())} kWh are not delivered on average, and "
        f"{_at_worst(done)} {amount(done[key].max())} kWh."
        for service in SERVICES
        if done[key := f"{service}_unmet_kwh"].max() > 0
    ]


def _at_worst(trials: pd.DataFrame) -> str:
    """An outage that the horizon cuts short may lose more than any trial did."""
    return "in the worst case at least" if trials.is_cut_short.any() else "at most"


def _headline(trials: pd.DataFrame, hours: float) -> str:
    done = trials[trials.error == ""]
    if done.empty:
        return "No trial could be finished."
    unknown = f" {len(trials) - len(done):,} other trials did not finish." * (
        len(done) < len(trials)
    )
    whole, cut = _whole(done), int(done.is_cut_short.sum())
    if not done.lost_load_kwh.max():
        tried = counted(len(whole), "outage")
        others = f" The horizon's end cuts short {cut:,} more, which may lose load after it."
        return (
            f"No load is cut off in the {tried} of {hours:g} h tried.{others * bool(cut)}{unknown}"
        )

    def most(key: str) -> str:
        row = _worst_in(done, key)
        part = f", in the {row.hours:g} h until the horizon's end" if row.is_cut_short else ""
        where = f"{row.element}, from {moment(row.time)}{part}"
        return f"{_at_worst(done)} {amount(row[key])} kWh ({where})"

    loses = (
        f"An outage of {hours:g} h loses {amount(whole.lost_load_kwh.mean())} kWh on average, "
        f"and {most('lost_load_kwh')}."
    )
    critical = "No trial loses critical load."
    if done.lost_critical_kwh.max():
        critical = f"Of critical load it loses {most('lost_critical_kwh')}."
    left_out = (
        f" The horizon's end cuts short {cut:,} of the {len(done):,} outages, which may lose more "
        "and are left out of the average."
    ) * bool(cut)
    return f"{loses} {critical}{left_out}{unknown}"
