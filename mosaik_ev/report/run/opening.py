"""The top of the page: did it hold, how narrowly, and what did it cost?"""

from collections.abc import Iterator

import pandas as pd

from mosaik_ev.core.listing import counted
from mosaik_ev.report.page import Fact, Facts, Page, Remarks
from mosaik_ev.report.quantities import CURRENT, POWER, duration, quantity
from mosaik_ev.report.run.view import Run, band_share
from mosaik_ev.results import RunTables
from mosaik_ev.results.files import CSV_DECIMALS
from mosaik_ev.results.headline import (
    NEGLIGIBLE_KWH,
    NOT_MET,
    given_up,
    overrides_in_words,
    unmet_services,
    verdict_sentence,
)

_SIDES = {"vm_min": -1, "vm_max": 1}


def run_opening(results: RunTables) -> Page:
    """The page without its sections."""
    run, summary = Run(results), results.summary
    tightest = [] if summary["failures"] else sorted(_limits(run), reverse=True)[:1]
    minutes = summary["step_minutes"]
    overrides = dict(results.inputs.get("overrides", {}))  # stored results may lack them
    overrides.pop("dispatch.strategy", None)  # the subtitle names it
    return Page(
        title=summary["name"],
        subtitle=f"Strategy: {summary['strategy']} · {duration(summary['steps'] * minutes)} from "
        f"{run.when(summary['start'])} ({summary['timezone']}) in steps of {duration(minutes)}",
        answer=verdict_sentence(summary),
        tone=summary["verdict"],
        reasons=[f"The tightest limit is {text}." for _, text in tightest] + summary["findings"],
        opening=[
            Facts(list(key_facts(run))),
            Remarks("Overrides", overrides_in_words(overrides)),
            Remarks(NOT_MET, given_up(summary)),
            Remarks("Warnings", summary["warnings"]),
            Remarks("Not checked", summary["not_checked"]),
        ],
        sections=[],
        currency=run.currency,
    )


def key_facts(run: Run) -> Iterator[Fact]:
    s, failures = run.summary, run.summary["failures"]

    def fact(key: str, detail: str = "", failed: bool = False) -> Fact:
        return Fact(key, s[key], detail, failed)

    yield fact(
        "cost_total", f"adjusted: {run.amount('cost_adjusted')}" * run.has("stored_change_kwh")
    )
    if run.has("peak_import_kw"):
        step = run.steps["import_kw"][run.steps["converged"]].idxmax()
        over = "exchange" in failures and bool(s["peak_import_kw"] > run.import_limit_kw[step])
        yield fact("peak_import_kw", run.when(run.steps["time"][step]), over)
    if run.has_voltages:
        for key in _SIDES:
            where = f"bus {s[f'{key}_bus']}, {run.when(s[f'{key}_time'])}"
            yield fact(f"{key}_pu", where, "voltage" in failures and _tightest_bus(run, key)[0] > 1)
    if run.has_ratings:
        where = f"{s['max_loading_element']}, {run.when(s['max_loading_time'])}"
        limits = run.branches.set_index("element")["limit_percent"]
        over = "loading" in failures and s["max_loading_percent"] > limits[s["max_loading_element"]]
        yield fact("max_loading_percent", where, over)
    if s["sessions"]:
        visits = f"{counted(s['vehicles'], 'vehicle')}, {counted(s['sessions'], 'session')}"
        yield fact("ev_energy_kwh", visits)
        unreachable = s["ev_unreachable_kwh"] >= NEGLIGIBLE_KWH
        detail = f"{run.amount('ev_unreachable_kwh')} of it unreachable" * unreachable
        unmet_kwh = round(s["ev_unmet_kwh"], 3)  # less is a solver's noise
        yield Fact("ev_unmet_kwh", unmet_kwh, detail, "unmet_energy" in failures)
    for key, service in unmet_services(s).items():
        if run.has(key) or s.get(f"{service}_kwh"):
            yield fact(key, failed=f"unmet_{service}" in failures)
    alone = s["violating_steps_without_ev"]
    without = f"; {alone:,} without the vehicles" if s["violating_steps"] and s["sessions"] else ""
    yield fact("violating_steps", f"of {s['steps']:,}{without}", s["violating_steps"] > 0)
    if run.has("outage_hours") or run.has("lost_load_kwh"):
        critical = f"{run.amount('lost_critical_kwh')} of it critical" * run.has("lost_load_kwh")
        yield fact("lost_load_kwh", critical, "lost_load" in failures)


def _tightest_bus(run: Run, key: str) -> tuple[float, str]:
    """The share of its band that the nearest bus uses. The summary has the worst phase."""
    s, buses = run.summary, run.buses
    named = buses["bus"] == s[f"{key}_bus"]
    vm_pu = buses[f"{key}_pu"].where(~named, s[f"{key}_pu"])
    share = _SIDES[key] * band_share(vm_pu, buses["vm_min_limit_pu"], buses["vm_max_limit_pu"])
    row = share.idxmax()
    when = f" at {run.when(s[f'{key}_time'])}" if named[row] else ""
    values = f"{vm_pu[row]:.4f} pu against {buses[f'{key}_limit_pu'][row]:g}"
    return share[row], f"the voltage at {buses['label'][row]}: {values}{when}"


def _tightest_branch(run: Run) -> tuple[float, str]:
    """The share of its limit that the nearest branch uses. The summary has the worst phase."""
    s, branches = run.summary, run.branches
    named = branches["element"] == s["max_loading_element"]
    percent = branches["max_loading_percent"].where(~named, s["max_loading_percent"])
    share = percent / branches["limit_percent"]
    row = named.idxmax() if run.has_one_loading_limit else share.idxmax()
    when = f" at {run.when(s['max_loading_time'])}" if named[row] else ""
    amount = quantity("max_loading_percent").with_unit(percent[row])
    values = f"{amount} against {branches['limit_percent'][row]:g}%"
    return share[row], f"the loading of {branches['label'][row]}: {values}{when}"


def _limits(run: Run) -> Iterator[tuple[float, str]]:
    """The share of each kind of limit that is in use, and where."""
    s = run.summary
    yield from (_tightest_bus(run, key) for key in _SIDES if run.has_voltages)
    if s["max_unbalance_percent"] is not None and (most := run.limits["max_unbalance_percent"]):
        values = f"{s['max_unbalance_percent']:.2f}% against {most:g}%"
        place = f"bus {s['max_unbalance_bus']}: {values} at {run.when(s['max_unbalance_time'])}"
        yield s["max_unbalance_percent"] / most, f"the unbalance at {place}"
    if run.has_ratings:
        yield _tightest_branch(run)
    yield from _connection_limits(run)


def _connection_limits(run: Run) -> Iterator[tuple[float, str]]:
    steps = run.steps
    export_limit_kw = pd.Series(run.limits["max_export_kw"], steps.index, float)
    for way, power_kw, limit_kw in (
        ("import", steps["import_kw"], run.import_limit_kw),
        ("export", -steps["import_kw"], export_limit_kw),
    ):
        share = power_kw / limit_kw.where(limit_kw > 0)
        if run.has(f"peak_{way}_kw") and share.max() > 0:
            step = share.idxmax()
            values = f"{POWER.with_unit(power_kw[step])} against {limit_kw[step]:,.1f} kW"
            when = run.when(steps["time"][step])
            yield share[step], f"the connection's {way}: {values} at {when}"
    if (most_a := run.limits.get("max_current_a")) and run.has("peak_current_a"):
        phases = run.table("phases")
        peak = phases.iloc[phases["current_a"].round(CSV_DECIMALS).argmax()]
        values = f"{CURRENT.with_unit(peak['current_a'])} against {most_a:g} A"
        place = f"on {peak['phase']}: {values} at {run.when(peak['time'])}"
        yield peak["current_a"] / most_a, f"the connection's current {place}"
