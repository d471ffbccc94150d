"""The reasons for the verdict, in sentences that name the place, the time and the vehicle."""

from collections.abc import Mapping
from datetime import timedelta
from typing import Any

import numpy as np

from mosaik_ev.core.arrays import Bools, Floats, Texts
from mosaik_ev.core.listing import counted
from mosaik_ev.grid.flows import Differences
from mosaik_ev.optimization.plan import SolverReport
from mosaik_ev.results.assessment import Assessment
from mosaik_ev.results.draining import hides_drain
from mosaik_ev.results.headline import (
    FAILURES,
    LASTING_NOT_CHECKED,
    NEGLIGIBLE_KWH,
    REST_NOT_CHECKED,
    amount,
    in_words,
    moment,
)
from mosaik_ev.results.recording import Recording
from mosaik_ev.results.violations import worst_of
from mosaik_ev.scenario.cut_sessions import prorated_sessions
from mosaik_ev.scenario.phases import asymmetry
from mosaik_ev.scenario.settings import FIGURES, DispatchSettings

NOT_RECHECKED = "The power flow against pandapower.runpp."

_MAY_MISS = "The verdict is valid, but the plan may miss the optimum"
_FOLLOWS_RULE = "the solver found nothing better than the rule"
_STOPPED = {
    "time_limit": "reached its time limit",
    "iteration_limit": "ended its search before the requested gap",
    "local": "found a local optimum",
}
_NAMED = 3
_GOAL_SHARE = 1e-3
_SMALL_GAP = 1e-3


def failures_of(assessed: Assessment) -> list[str]:
    found = set(assessed.violations.kind.unique())
    for failure, happened in (
        ("lost_load", assessed.loses_load),
        ("unmet_energy", assessed.vehicles.short),
        ("stranded", assessed.vehicles.stranded),
    ):
        found |= {failure} if happened.any() else set()
    # After the end, only a kind of failure that the horizon does not show is news.
    for failure, is_shown in (
        ("violation_after_end", assessed.network.violating.any()),
        ("unmet_after_end", "unmet_energy" in found),
    ):
        if failure in (assessed.recording.log.after_end or ()) and not is_shown:
            found.add(failure)
    return [failure for failure in FAILURES if failure in found] + [
        f"unmet_{service}"
        for service, unmet_kwh in assessed.units.unmet_kwh.items()
        if (unmet_kwh >= NEGLIGIBLE_KWH).any()
    ]


def findings_of(assessed: Assessment, failures: list[str]) -> list[str]:
    sentences, later = [], assessed.recording.log.after_end or {}
    for failure in failures:
        if failure == "lost_load":
            sentences.append(_lost_load(assessed))
        elif failure == "unmet_energy":
            sentences += _unmet(assessed)
        elif failure == "stranded":
            sentences += _stranded(assessed)
        elif failure in later:
            sentences.append(later[failure])
        elif (service := failure.removeprefix("unmet_")) in assessed.units.unmet_kwh:
            sentences.append(_unmet_service(assessed, service))
        else:
            rows = assessed.violations[assessed.violations.kind == failure]
            sentences.append(_violation(worst_of(rows), counted(rows.time.nunique(), "step")))
    sentences += [sentence for failure, sentence in later.items() if failure not in failures]
    vehicles, names = assessed.vehicles, assessed.recording.scenario.fleet.sessions.vehicle
    if (unreachable := vehicles.unreachable_kwh >= NEGLIGIBLE_KWH).any():
        sentences.append(
            f"{amount(vehicles.unreachable_kwh.sum())} kWh cannot be delivered even at full power, "
            f"which does not count as a failure: "
            f"{_largest(names, unreachable, vehicles.unreachable_kwh)}."
        )
    return sentences


def missed_goals(settings: DispatchSettings, figures: dict[str, Any]) -> list[str]:
    """Return a warning for each cap or minimum satisfaction that the run misses.

    These are not part of the verdict, and rule-based strategies ignore them.
    """
    sentences = [
        f"{FIGURES[name]} is {value:,.6g}, which is above its cap of {cap:,.6g}."
        for name, cap in settings.caps.items()
        if (value := figures[FIGURES[name]] or 0) > cap + _GOAL_SHARE * max(abs(cap), 1)
    ]
    least = figures["satisfaction_min"]
    asked = settings.min_satisfaction
    if asked and least is not None and least < asked - _GOAL_SHARE:
        sentences.append(f"Satisfaction falls to {least:.3f}, under its minimum of {asked:g}.")
    return sentences


def warnings_of(assessed: Assessment, rechecked: Differences | None) -> list[str]:
    recording, log = assessed.recording, assessed.recording.log
    scenario = recording.scenario
    outdated = {"strategy": recording.strategy != scenario.dispatch.strategy}
    sentences = [
        f"{note.source}: {note.text}"
        for note in scenario.source.notes
        if note.warning and not outdated.get(note.source)
    ]
    sentences += log.notes
    # The summary states the gap. A small, proven one needs no warning, unless less was asked for.
    harmless_gap = -1 if log.given_up or scenario.dispatch.gap is not None else _SMALL_GAP
    sentences += _missed_gaps(log.solves, harmless_gap)
    if log.fallbacks:
        step, reason = log.fallbacks[0]
        sentences.append(
            f"The dispatcher fell back to a rule {counted(len(log.fallbacks), 'time')}, first at "
            f"{moment(scenario.clock.time_of(step))}: {reason}"
        )
    if foresight_of(assessed) == "partial" and recording.live is not None:
        sentences.append("Foresight was partial: the plan did not know the live prices or limits.")
    if foresight_of(assessed) == "partial" and not _foresaw_foreign(recording):
        sentences.append(
            "Foresight was partial: other simulators drew power that the plan did not know of. "
            "Give their series as `foreign`."
        )
    if rechecked is not None and rechecked.significant:
        sentences.append(
            f"The power flow differs from pandapower.runpp by up to {rechecked.vm_pu:.1e} pu and "
            f"{rechecked.loading_percent:.2g}% of loading, and in {rechecked.disagreements} of "
            f"{rechecked.points} checked steps on whether it converges."
            + " The results are therefore pandapower's in every step."
            * (recording.solved_by == "pandapower")
        )
    return sentences


def not_checked_of(assessed: Assessment, rechecked: Differences | None) -> list[str]:
    recording, network = assessed.recording, assessed.recording.scenario.network
    sentences = list(recording.unmeasured)
    if recording.log.after_end is None and prorated_sessions(recording.scenario).any():
        sentences.append(REST_NOT_CHECKED)
    if hides_drain(recording.scenario):
        sentences.append(LASTING_NOT_CHECKED)
    if network.is_single_bus:
        return [*sentences, "Voltages, loading and losses: the scenario has no network."]
    if not recording.converged.all():
        steps = counted(int((~recording.converged).sum()), "step")
        sentences.append(f"Voltages, loading and losses in the {steps} with no power flow.")
    unrated = np.isnan(assessed.network.loading.per_element) | network.branch_unrated
    unrated &= network.branch_in_service
    unrated &= network.supplied[network.branch_from] & network.supplied[network.branch_to]
    if unrated.any() and recording.converged.any() and recording.solved_by != "theirs":
        listed = in_words(list(network.branch_labels[unrated][:_NAMED]), int(unrated.sum()))
        sentences.append(f"The loading of {listed}: no rating is given, or it is never energised.")
    sentences += network.unchecked
    limits = recording.scenario.limits
    if recording.solved_by == "theirs" and limits.limits_kvar:
        sentences.append("The slack's reactive limits: another simulator solves the network.")
    if not network.per_phase and (causes := asymmetry(recording.scenario)):
        sentences.append(
            f"Each phase and the unbalance: the power flow is balanced, despite {causes}."
        )
    if rechecked is None and recording.solved_by != "pandapower":
        sentences.append(NOT_RECHECKED)
    return sentences


def is_cut_short(summary: Mapping[str, Any]) -> bool:
    """Return whether a run warns that a solver missed its gap, or that a rule replaced one."""
    return summary["fallbacks"] > 0 or any(
        _MAY_MISS in text or _FOLLOWS_RULE in text for text in summary["warnings"]
    )


def _missed_gaps(solves: list[SolverReport], harmless_gap: float) -> list[str]:
    """Return a sentence for each way in which plans missed the requested optimality gap."""
    sentences = []
    for status, ending in _STOPPED.items():
        if not (stopped := [solve for solve in solves if solve.status == status]):
            continue
        gaps = [solve.gap for solve in stopped if solve.gap is not None]
        is_proven = all(solve.proven for solve in stopped) and len(gaps) == len(stopped)
        if status == "iteration_limit" and is_proven and max(gaps) <= harmless_gap:
            continue
        about = "up to" if is_proven else "an estimated"
        gap = f"{about} {max(gaps):.3%}" if len(gaps) == len(stopped) else "an unknown amount"
        sentences.append(
            f"The solver {ending} in {counted(len(stopped), 'plan')}. {_MAY_MISS} by {gap}."
            + _drivers_gaps(stopped)
        )
    if rules := [solve.rule for solve in solves if solve.rule]:
        names = " or ".join(f"'{rule}'" for rule in dict.fromkeys(rules))
        sentences.append(
            f"In {counted(len(rules), 'plan')} {_FOLLOWS_RULE} {names}, "
            "so the vehicles follow that."
        )
    return sentences


def _drivers_gaps(solves: list[SolverReport]) -> str:
    """Return what the objective's gap leaves out under shortage, where the drivers rank first."""
    share = max(solve.worst_share_gap or 0 for solve in solves)
    unmet_kwh = max(solve.unmet_gap_kwh or 0 for solve in solves)
    if share < _SMALL_GAP and unmet_kwh < NEGLIGIBLE_KWH:
        return ""
    return (
        " Another plan may also serve the drivers better: the worst missing share may be "
        f"{100 * share:.1f} percentage points too high, and the unmet energy "
        f"{amount(unmet_kwh)} kWh too high."
    )


def foresight_of(assessed: Assessment) -> str:
    recording = assessed.recording
    own = [terms.strategy for terms in recording.scenario.fleets]
    if recording.strategy == "schedule" or "optimal" not in (recording.strategy, *own):
        return "none"
    return "perfect" if _foresaw_foreign(recording) and recording.live is None else "partial"


def _foresaw_foreign(recording: Recording) -> bool:
    return np.allclose(recording.foreign_kw, recording.foreseen_foreign_kw, rtol=0, atol=1e-3)


def _violation(row: Any, steps: str) -> str:
    when, place = moment(row.time), row.element
    if row["name"] not in ("", place.split()[-1]):
        place = f"{place} ({row['name']})"
    place += f", phase {row.phase}," * bool(row.phase)
    value, limit = amount(abs(row.value)), amount(abs(row.limit))
    return {
        "not_converged": f"No power flow exists in {steps}, first at {when}. "
        "Such a step is costed without losses. Check the units of the loads and of the lines' "
        "lengths.",
        "voltage": f"A voltage is outside its band in {steps}. The worst is {place} at {when}, "
        f"with {row.value:.4f} pu against a limit of {row.limit:g}.",
        "loading": f"Equipment is overloaded in {steps}. The worst is {place} at {when}, "
        f"with {row.value:,.1f} {row.unit} against a limit of {row.limit:,.1f}.",
        "unbalance": f"The voltages are too unbalanced in {steps}. The worst is {place} at {when}, "
        f"with {row.value:.2f}% against a limit of {row.limit:g}%.",
        "exchange": f"The connection is over its limit in {steps}. The worst is at {when}, with "
        f"{value} A on phase {row.phase} against {limit} A."
        if row.unit == "A"
        else f"The connection is over its limit in {steps}. The worst is at {when}, with an "
        f"{'import' if row.value > 0 else 'export'} of {value} {row.unit} against {limit} "
        f"{row.unit}.",
        "reserve": f"The reserve falls short in {steps}. The worst is at {when}, "
        f"with {row.value:,.1f} kW of the {limit} kW required.",
        "setpoint": f"A setpoint could not be followed in {steps}. The worst is {place} at {when}: "
        f"{row.value:,.2f} kW were requested, and {row.limit:,.2f} kW were possible.",
    }[row.kind]


def _lost_load(assessed: Assessment) -> str:
    clock = assessed.recording.scenario.clock
    critical_kwh = assessed.recording.lost_critical_kw.sum() * clock.step_hours
    critical = f"{amount(critical_kwh)} kWh" if critical_kwh >= NEGLIGIBLE_KWH else "none"
    steps = np.flatnonzero(assessed.loses_load)
    return (
        f"{amount(assessed.lost_kw.sum() * clock.step_hours)} kWh of load are lost, {critical} "
        f"of it critical, in {counted(len(steps), 'step')} from {moment(clock.time_of(steps[0]))}."
    )


def _unmet_service(assessed: Assessment, service: str) -> str:
    unmet_kwh, scenario = assessed.units.unmet_kwh[service], assessed.recording.scenario
    fails = unmet_kwh >= NEGLIGIBLE_KWH
    steps = np.flatnonzero(fails.any(axis=1))
    names = _largest(scenario.units.name, np.asarray(fails.any(axis=0)), unmet_kwh.sum(axis=0))
    return (
        f"{amount(unmet_kwh.sum())} kWh of {service} are not delivered, in "
        f"{counted(len(steps), 'step')} from {moment(scenario.clock.time_of(steps[0]))}: "
        f"{names}."
    )


def _unmet(assessed: Assessment) -> list[str]:
    vehicles, sentences = assessed.vehicles, {}
    names = assessed.recording.scenario.fleet.sessions.vehicle
    missing_kwh = vehicles.unmet_kwh - vehicles.unreachable_kwh
    for reason in sorted(set(assessed.reasons[vehicles.short])):
        own = vehicles.short & (assessed.reasons == reason)
        sentence = (
            f"{amount(missing_kwh[own].sum())} kWh are missing in {counted(own.sum(), 'session')}, "
            f"where {reason.replace('it ', 'the vehicle ', 1) if reason[:3] == 'it ' else reason}: "
            f"{_largest(names, own, missing_kwh)}."
        )
        sentences[sentence] = -missing_kwh[own].sum()
    return sorted(sentences, key=sentences.__getitem__)[: 2 * _NAMED]


def _stranded(assessed: Assessment) -> list[str]:
    scenario, lacking_kwh = assessed.recording.scenario, assessed.vehicles.stranded_kwh
    sessions, rows = scenario.fleet.sessions, np.flatnonzero(assessed.vehicles.stranded)
    sentences = []
    for row in rows[np.argsort(-lacking_kwh[rows], kind="stable")][:_NAMED]:
        leaves = moment(
            scenario.clock.start + timedelta(seconds=round(sessions.departure_h[row] * 3600))
        )
        trip = f"on its trip at {leaves}" if sessions.trip_kwh[row] else "while driving"
        sentences.append(
            f"{sessions.vehicle[row]} is stranded {trip}, {amount(lacking_kwh[row])} kWh short: "
            f"{assessed.reasons[row]}."
        )
    if len(rows) > _NAMED:
        sentences.append(f"sessions.csv has {counted(len(rows) - _NAMED, 'more stranded trip')}.")
    return sentences


def _largest(names: Texts, chosen: Bools, energy_kwh: Floats) -> str:
    rows = np.flatnonzero(chosen)
    most = rows[np.argsort(-energy_kwh[rows].round(6), kind="stable")][:_NAMED]
    return in_words([f"{names[row]} ({amount(energy_kwh[row])} kWh)" for row in most], len(rows))
