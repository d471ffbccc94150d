"""What is lost if an outage begins in any step of a run."""

from collections.abc import Iterator
from typing import Annotated, Any, Literal

import numpy as np
import pandas as pd
from pydantic import AfterValidator, Field

from mosaik_ev.core.errors import InputError
from mosaik_ev.devices.registry import SERVICES
from mosaik_ev.results.headline import amount, counted, moment
from mosaik_ev.results.island_support import SUPPORT
from mosaik_ev.run_results import Results
from mosaik_ev.scenario.loading import ScenarioLike, as_scenario
from mosaik_ev.scenario.model import Scenario
from mosaik_ev.studies.outage_trials import trial
from mosaik_ev.studies.result import Study
from mosaik_ev.studies.runner import IN_PROCESS, Runner
from mosaik_ev.studies.settings import StudySettings, distinct, read_settings
from mosaik_ev.world import run

MAX_TRIALS = 100_000
_CONNECTED_PART = (
    "Voltages and loading where the main grid still feeds while a line is out: a trial counts "
    "only lost load. Give a line an [[outage]] and run that."
)
_FIGURES = (
    "hours",
    "lost_load_kwh",
    "lost_critical_kwh",
    *(f"{service}_unmet_kwh" for service in SERVICES),
    "lpsp",
    *(f"{name}_kwh" for name in SUPPORT),
    "cost_island_payments",
    "hold_hours",
)


class OutagesSettings(StudySettings):
    hours: float | None = Field(
        None, gt=0, description="Each outage's length; `dispatch.ride_through_hours`, else 1."
    )
    lines: (
        Literal["each"]
        | Annotated[list[int | str], Field(min_length=1), AfterValidator(distinct)]
        | None
    ) = Field(
        None, description="Fail each line, or each of these, in turn. By default the connection."
    )
    every_hours: float | None = Field(None, gt=0, description="Between starts; by default a step.")
    hold_hours: float = Field(
        24.0, ge=0, description="For how long, at most, holding critical load alone is tried."
    )


def outages(scenario: ScenarioLike, runner: Runner | None = None, **given: Any) -> Study:
    """Run the scenario once, then try an unannounced outage from each of its steps.

    Keyword arguments replace the keys of [outages]: `hours`, `lines`, `every_hours`, `hold_hours`.

    `scenario` and `runner` are as for `compare`. Returns a `Study` with the tables `elements` and
    `trials`. Raises `InputError` for invalid settings.
    """
    scenario = as_scenario(scenario)
    chosen, clock = read_settings(scenario, "outages", OutagesSettings, given), scenario.clock
    lines, starts, steps = prepare(scenario, chosen)
    hold_steps = int(min(chosen.hold_hours, clock.hours) / clock.step_hours + 1e-9)
    results = run(scenario)

    def jobs() -> Iterator[dict[str, Any]]:
        for step in starts:
            for line in lines:
                yield {"step": step, "steps": steps, "line": line, "hold_steps": hold_steps}

    with (runner or IN_PROCESS).session(scenario) as session:
        rows = [
            {
                "element": "connection" if (line := done.job["line"]) is None else f"line {line}",
                "time": clock.time_of(done.job["step"]),
                **(done.value or {"hold_is_lower_bound": False}),
                "error": done.error or "",
            }
            for done in session.map(trial, jobs(), "Outages", len(lines) * len(starts))
        ]
    rows = [row for first in range(len(lines)) for row in rows[first :: len(lines)]]
    columns = ["element", "time", *_FIGURES, "hold_is_lower_bound", "error"]
    trials = pd.DataFrame(rows, columns=columns).astype(dict.fromkeys(_FIGURES, float))
    elements = pd.DataFrame(
        {"element": element} | _figures(rows)
        for element, rows in trials.groupby("element", sort=False)
    )
    hours = steps * clock.step_hours
    summary = _summary(scenario, results, trials, hours) | {
        "settings": chosen.model_dump() | {"hours": hours}
    }
    tables = {"elements": elements, "trials": trials}
    return Study.of("outages", scenario, summary, tables, {"run": results})


def prepare(scenario: Scenario, chosen: OutagesSettings) -> tuple[list[int | None], range, int]:
    """Return the lines that fail (None for the connection), the start steps and the step count."""
    clock = scenario.clock
    usual_h = scenario.dispatch.ride_through_hours or 1.0
    steps = min(int(np.ceil(usual_h / clock.step_hours - 1e-9)), clock.steps)
    steps = _whole_steps(scenario, chosen.hours, "hours") if chosen.hours else steps
    every = _whole_steps(scenario, chosen.every_hours, "every_hours") if chosen.every_hours else 1
    lines, starts = _lines(scenario, chosen), range(0, clock.steps, every)
    if len(lines) * len(starts) > MAX_TRIALS:
        raise InputError(
            f"{len(lines) * len(starts):,} outages are more than the limit of {MAX_TRIALS:,}. "
            "Raise outages.every_hours, or name fewer outages.lines."
        )
    return lines, starts, steps


def _whole_steps(scenario: Scenario, hours: float, key: str) -> int:
    clock = scenario.clock
    steps = round(hours / clock.step_hours)
    if not 1 <= steps <= clock.steps or abs(hours / clock.step_hours - steps) > 1e-6:
        raise InputError(
            f"outages.{key} is {hours:g}, but must be a whole number of steps of "
            f"{clock.step_hours:g} hours, and at most the horizon's {clock.hours:g}."
        )
    return steps


def _lines(scenario: Scenario, settings: OutagesSettings) -> list[int | None]:
    """The pandapower index of each line to fail, or None for the connection."""
    network = scenario.network
    if settings.lines is None:
        if scenario.off_grid:
            raise InputError(
                'An off-grid scenario has no connection to lose. Set outages.lines = "each".'
            )
        return [None]
    if network.is_single_bus or not network.net.line.in_service.any():
        raise InputError(f"outages.lines needs lines, and {network.name} has none. Leave it out.")
    if settings.lines == "each":
        return [int(index) for index in network.net.line.index[network.net.line.in_service]]
    return list(dict.fromkeys(network.find_element("line", line) for line in settings.lines))


def _worst_in(trials: pd.DataFrame, key: str) -> pd.Series:
    """The trial with the most of one loss. The other loss decides between equals."""
    order = list(dict.fromkeys([key, "lost_critical_kwh", "lost_load_kwh"]))
    ranked = trials.sort_values(order, ascending=False, kind="stable", key=lambda kwh: kwh.round(6))
    return ranked.iloc[0]


def _whole(done: pd.DataFrame) -> pd.DataFrame:
    """Without the trials that the horizon's end cuts short, which would lower a mean."""
    return done[done.hours == done.hours.max()]


def _figures(trials: pd.DataFrame) -> dict[str, Any]:
    done = trials[trials.error == ""]
    whole = _whole(done)
    known = done.hold_hours[~done.hold_is_lower_bound].dropna()
    return {
        "expected_lost_load_kwh": whole.lost_load_kwh.mean(),
        "expected_lost_critical_kwh": whole.lost_critical_kwh.mean(),
        "worst_lost_load_kwh": done.lost_load_kwh.max(),
        "worst_lost_critical_kwh": done.lost_critical_kwh.max(),
        "worst_time": _worst_in(done, "lost_critical_kwh").time if len(done) else pd.NaT,
        "worst_load_time": _worst_in(done, "lost_load_kwh").time if len(done) else pd.NaT,
        "loss_share": (whole.lost_load_kwh > 0).mean(),
        "least_hold_hours": known.min() if len(known) else done.hold_hours.max(),
    }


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
        warnings.append(f"The run that the outages interrupt fails in itself: {failures}.")
    if scenario.outages:
        warnings.append("The scenario's own outages happen as well, and their losses are included.")
    if not scenario.loads.critical_share.any():
        warnings.append("No load is critical. Set critical_share in [grid] or [[load]].")
    worst = None
    if len(done):
        row = _worst_in(done, "lost_critical_kwh")
        worst = {key: row[key] for key in ("element", "time", "lost_load_kwh", "lost_critical_kwh")}
    kept = ("expected_lost_load_kwh", "expected_lost_critical_kwh", "least_hold_hours")
    return {
        "headline": " ".join([_headline(trials, hours), *_unmet_sentences(done)]),
        "strategy": scenario.dispatch.strategy,
        **{key: None if np.isnan(figures[key]) else float(figures[key]) for key in kept},
        **{
            f"expected_{key}": float(_whole(done)[key].mean()) if len(done) else None
            for key in (f"{service}_unmet_kwh" for service in SERVICES)
        },
        "worst": worst and worst | {"time": worst["time"].isoformat()},
        "run_count": len(trials),
        "error_count": len(trials) - len(done),
        "warnings": [*warnings, *base.summary["warnings"]],
        "not_checked": [_CONNECTED_PART] * int((trials.element != "connection").any()),
    }


def _unmet_sentences(done: pd.DataFrame) -> list[str]:
    return [
        f"Of {service}, {amount(_whole(done)[key].mean())} kWh are not delivered on average, and "
        f"at most {amount(done[key].max())} kWh."
        for service in SERVICES
        if done[key := f"{service}_unmet_kwh"].max() > 0
    ]


def _headline(trials: pd.DataFrame, hours: float) -> str:
    done = trials[trials.error == ""]
    if done.empty:
        return "No trial could be finished."
    unknown = f" {len(trials) - len(done):,} other trials did not finish." * (
        len(done) < len(trials)
    )
    if not done.lost_load_kwh.max():
        tried = counted(len(done), "outage")
        return f"No load is cut off in the {tried} of {hours:g} h tried.{unknown}"

    def most(key: str) -> str:
        row = _worst_in(done, key)
        return f"{amount(row[key])} kWh ({row.element}, from {moment(row.time)})"

    whole = _whole(done)
    loses = (
        f"An outage of {hours:g} h loses {amount(whole.lost_load_kwh.mean())} kWh on average, "
        f"and at most {most('lost_load_kwh')}."
    )
    critical = "No trial loses critical load."
    if done.lost_critical_kwh.max():
        critical = f"Of critical load it loses up to {most('lost_critical_kwh')}."
    left_out = (
        f" The average leaves out {len(done) - len(whole):,} of the {len(done):,} outages, "
        "which the horizon's end cuts short."
    ) * (len(whole) < len(done))
    return f"{loses} {critical}{left_out}{unknown}"
