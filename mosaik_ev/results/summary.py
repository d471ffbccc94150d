"""The figures of summary.json."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from mosaik_ev.core.arrays import Floats
from mosaik_ev.devices.battery_ageing import mean_figures
from mosaik_ev.grid.flows import Differences
from mosaik_ev.results import findings
from mosaik_ev.results.assessment import Assessment
from mosaik_ev.results.assets.transformers import transformer_summary
from mosaik_ev.results.controllers import controller_summary
from mosaik_ev.results.draining import drained_kwh
from mosaik_ev.results.files import FORMAT
from mosaik_ev.results.island_support import SUPPORT
from mosaik_ev.results.phases import phase_summary
from mosaik_ev.results.provenance import input_hashes, versions
from mosaik_ev.results.recording import Recording
from mosaik_ev.results.violations import worst_of_network
from mosaik_ev.scenario.phases import assumed

Figures = dict[str, Any]


def summarise(assessed: Assessment, rechecked: Differences | None) -> Figures:
    recording, scenario = assessed.recording, assessed.recording.scenario
    clock, failures = scenario.clock, findings.failures_of(assessed)
    model = "unbalanced" if scenario.network.per_phase else "balanced"
    summary: Figures = {
        "format": FORMAT,
        "name": scenario.name,
        "currency": scenario.currency,
        "strategy": recording.strategy,
        "start": clock.start,
        "timezone": clock.timezone,
        "step_minutes": clock.step_seconds / 60,
        "steps": clock.steps,
        "seed": scenario.seed,
        "verdict": "fail" if failures else "pass",
        "failures": failures,
        "findings": findings.findings_of(assessed, failures),
        "given_up": recording.log.given_up,
        "warnings": findings.warnings_of(assessed, rechecked),
        "not_checked": findings.not_checked_of(assessed, rechecked),
        "assumptions": assumed(scenario.network),
        "power_flow": "none" if scenario.network.is_single_bus else model,
        "foresight": findings.foresight_of(assessed),
        **_money(assessed),
        **_power(assessed),
        **_network(assessed),
        **controller_summary(recording),
        **phase_summary(recording, assessed.phases),
        **assessed.voltage_quality.summary,
        **transformer_summary(assessed.transformers),
        **_vehicles(assessed),
        **mean_figures("ev", assessed.vehicle_ageing),
        **_security(assessed),
        **_dispatch(recording),
        "exact": recording.solved_by == "pandapower",
        "recheck": rechecked
        and {
            "steps": rechecked.points,
            "max_vm_difference_pu": rechecked.vm_pu,
            "max_loading_difference_percent": rechecked.loading_percent,
            "max_import_difference_kw": rechecked.exchange_kw,
            "disagreements": rechecked.disagreements,
        },
        "versions": versions(),
        "input_hashes": input_hashes(scenario, recording.extra_files),
    }
    summary["warnings"] += findings.missed_goals(scenario.dispatch, summary)
    return summary


def _money(assessed: Assessment) -> Figures:
    recording, costs, scenario = assessed.recording, assessed.costs, assessed.recording.scenario
    change_kwh = assessed.vehicles.stored_change_kwh + assessed.units.stored_change_kwh.sum()
    return {
        "cost_total": costs.total,
        "cost_energy_bought": costs.bought.sum(),
        "revenue_energy_sold": costs.sold.sum(),
        "cost_demand_charge": costs.demand_charges.sum(),
        "demand_charges": _demand_charges(assessed),
        **{name: table.sum() for name, table in assessed.units.costs.items()},
        "cost_wear": costs.wear.sum(),
        "cost_island_payments": costs.island_payments.sum(),
        "cost_adjusted": costs.total - float(scenario.stored_value(change_kwh)),
        "stored_change_kwh": change_kwh,
        "drained_kwh": drained_kwh(assessed),
        "cost_insurance": recording.log.insurance_cost,
        "owners_bill": costs.bill.sum() + costs.units_bill,
        "emissions_kg": costs.units_kg.sum() + costs.grid_kg.sum(),
        "emissions_units_kg": costs.units_kg.sum(),
        "emissions_grid_kg": costs.grid_kg.sum(),
    }


def _demand_charges(assessed: Assessment) -> list[Figures]:
    """One row for each billing period, with the time at which the run enters it."""
    scenario, costs = assessed.recording.scenario, assessed.costs
    demand = scenario.prices.demand
    first_steps = np.flatnonzero(np.diff(demand.period, prepend=-1)).tolist()
    rows = zip(first_steps, costs.billed_peaks_kw, costs.demand_charges, strict=True)
    return [
        {"start": scenario.clock.time_of(step), "billed_peak_kw": peak_kw, "cost": cost}
        for step, peak_kw, cost in rows
        if demand.applies
    ]


def _power(assessed: Assessment) -> Figures:
    recording, hours = assessed.recording, assessed.recording.scenario.clock.step_hours
    import_kw, load_kw, solved = recording.import_kw, assessed.net_load_kw, recording.converged
    knows_losses = solved.all() and not recording.scenario.network.is_single_bus
    return {
        "import_kwh": import_kw.clip(min=0).sum() * hours,
        "export_kwh": (-import_kw).clip(min=0).sum() * hours,
        "peak_import_kw": _highest(import_kw[solved].clip(min=0)),
        "peak_export_kw": _highest((-import_kw[solved]).clip(min=0)),
        "billed_peak_kw": assessed.costs.billed_peaks_kw.max(),
        "peak_load_kw": load_kw.max(),
        "min_load_kw": load_kw.min(),
        "load_range_kw": np.ptp(load_kw),
        "load_variance_kw2": load_kw.var(),
        "exchange_variance_kw2": import_kw.var(),
        "load_kwh": recording.load_kw.sum() * hours,
        "losses_kwh": recording.losses_kw.sum() * hours if knows_losses else None,
        **assessed.units.summary,
    }


def _network(assessed: Assessment) -> Figures:
    scenario, network = assessed.recording.scenario, assessed.network
    figures: Figures = {}
    for name, unit, place, extreme, labels in (
        ("vm_min", "pu", "bus", network.vm_min, scenario.network.bus_index),
        ("vm_max", "pu", "bus", network.vm_max, scenario.network.bus_index),
        ("max_loading", "percent", "element", network.loading, scenario.network.branch_labels),
    ):
        step = extreme.step
        figures[f"{name}_{unit}"] = None if step is None else extreme.per_step[step]
        figures[f"{name}_{place}"] = None if step is None else labels[extreme.element[step]]
        figures[f"{name}_time"] = None if step is None else scenario.clock.time_of(step)
    return figures | {
        "violating_steps": network.violating.sum(),
        "violating_steps_without_ev": network.violating_without_ev.sum(),
        "not_converged_steps": (~assessed.recording.converged).sum(),
        "worst_violation": worst_of_network(assessed.violations),
    }


def _vehicles(assessed: Assessment) -> Figures:
    vehicles, recording = assessed.vehicles, assessed.recording
    sessions, present = assessed.recording.scenario.fleet.sessions, vehicles.in_horizon
    return {
        "vehicles": len(
            set(zip(sessions.fleet[present].tolist(), sessions.vehicle[present], strict=True))
        ),
        "sessions": present.sum(),
        "ev_energy_kwh": vehicles.charged_kwh.sum(),
        "ev_discharged_kwh": vehicles.discharged_kwh.sum(),
        "ev_unmet_kwh": vehicles.unmet_kwh.sum(),
        "ev_unreachable_kwh": vehicles.unreachable_kwh.sum(),
        "ev_stranded_kwh": vehicles.stranded_kwh.sum(),
        "sessions_short": vehicles.short.sum(),
        "trips_stranded": vehicles.stranded.sum(),
        "ev_deferred_kwh": recording.deferred_kwh.sum(),
        "dimmed_hours": recording.dimmed_hours.sum() + recording.unit_dimmed_hours.sum(),
        "waiting_hours": vehicles.waiting_hours.sum(),
        "max_waiting_hours": vehicles.waiting_hours.max(initial=0),
        "satisfaction_min": vehicles.satisfaction.min(),
        "satisfaction_mean": vehicles.satisfaction.mean(),
    }


def _security(assessed: Assessment) -> Figures:
    recording, reserve = assessed.recording, assessed.reserve
    hours = recording.scenario.clock.step_hours
    asked_kw = recording.load_kw.sum() + recording.foreign_kw.clip(min=0).sum()
    return {
        "reserve_short_steps": reserve.short.sum(),
        "reserve_margin_min_kw": np.fmin.reduce(reserve.margin_kw),
        "emergency_reserve_min_kw": reserve.emergency_kw.min(),
        "emergency_reserve_mean_kw": reserve.emergency_kw.mean(),
        "lost_load_kwh": assessed.lost_kw.sum() * hours,
        "lost_critical_kwh": recording.lost_critical_kw.sum() * hours,
        "lost_ordinary_kwh": recording.lost_ordinary_kw.sum() * hours,
        "peak_lost_load_kw": assessed.lost_kw.max(),
        "loss_of_load_hours": assessed.loses_load.sum() * hours,
        "outage_hours": reserve.outage.sum() * hours,
        "lpsp": assessed.lost_kw.sum() / asked_kw if asked_kw else None,
    } | {
        f"{name}_kwh": power_kw.sum() * hours
        for name, power_kw in zip(SUPPORT, recording.support_kw.T, strict=True)
    }


def _dispatch(recording: Recording) -> Figures:
    """Return the solver's figures. Of several plans: the worst status and gap, and the total time.

    Plans that each cover a part of the run, or a forecast of it, prove nothing about the whole.
    """
    log, solves = recording.log, recording.log.solves
    gaps = [solve.gap for solve in solves if solve.gap is not None]
    worst = next(
        (solve for solve in solves if solve.status != "optimal"), solves[0] if solves else None
    )
    status, gap = worst and worst.status, max(gaps) if gaps and len(gaps) == len(solves) else None
    of_run = [] if log.piecewise else solves
    return {
        "solver": ", ".join(dict.fromkeys(solve.solver for solve in solves)) or None,
        "solver_path": worst and worst.path,
        "solver_reason": worst and worst.reason,
        "solver_generators_only": worst and log.generator_solves == len(solves),
        "solver_status": log.piecewise if log.piecewise and status == "optimal" else status,
        "solver_gap": None if log.piecewise else gap,
        "solver_window_gap": gap if log.piecewise else None,
        "solver_worst_share_gap": _most(solve.worst_share_gap for solve in of_run),
        "solver_unmet_gap_kwh": _most(solve.unmet_gap_kwh for solve in of_run),
        "solver_proven": worst and not log.piecewise and all(solve.proven for solve in solves),
        "solver_seconds": worst and sum(solve.seconds for solve in solves),
        "solves": len(solves),
        "correction_rounds": log.correction_rounds.sum(),
        "fallbacks": len(log.fallbacks),
    }


def _most(values: Iterable[float | None]) -> float | None:
    return max((value for value in values if value is not None), default=None)


def _highest(values: Floats) -> float | None:
    return float(values.max()) if len(values) else None
