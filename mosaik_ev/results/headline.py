"""A summary in words, for the terminal, the notebook and the report."""

import json
from collections.abc import Iterable, Mapping, Sequence
from datetime import datetime
from typing import Any

from mosaik_ev.core.listing import counted

NEGLIGIBLE_KWH = 1e-3  # unmet or lost energy below this, per session or step, is no failure
RATED_PERCENT = 0.05  # no loading below this is shown: test feeders have ratings that mean "none"
_NORMAL_HOT_SPOT_CELSIUS = 98  # above it, a transformer ages faster than time passes
_MOST_VALUE = 100  # characters
NOT_MET = "Not met by the plan"
REST_NOT_CHECKED = "The rest of the charging of the sessions that the horizon's end cuts."
LASTING_NOT_CHECKED = "Whether the timetable can run day after day: the horizon is not whole days."

FAILURES = {
    "voltage": "a voltage is outside its limits",
    "loading": "a line, transformer or switch is overloaded",
    "unbalance": "the phases' voltages are too unbalanced",
    "exchange": "the connection's limit is exceeded",
    "not_converged": "the power flow has no solution",
    "lost_load": "load is lost",
    "unmet_energy": "vehicles leave without their required energy",
    "stranded": "a vehicle is stranded",
    "reserve": "the reserve falls short",
    "setpoint": "a device could not follow its setpoint",
    "violation_after_end": "the charging that goes on after the horizon's end violates a limit",
    "unmet_after_end": "vehicles leave after the horizon's end without their required energy",
}


def failure_in_words(failure: str) -> str:
    """Describe a failure. One that is not in `FAILURES` is an unmet service, such as heat."""
    service = failure.removeprefix("unmet_")
    return FAILURES.get(failure, failure if service == failure else f"{service} is not delivered")


def unmet_services(figures: Iterable[str]) -> dict[str, str]:
    """Return the keys that say how much of a service was not given, with that service's name."""
    names = {key: key.removesuffix("_unmet_kwh") for key in figures}
    return {key: name for key, name in names.items() if name not in (key, "ev")}


def verdict_sentence(summary: Mapping[str, Any]) -> str:
    if summary["failures"]:
        reasons = [failure_in_words(failure) for failure in summary["failures"]]
        return f"Fail: {in_words(reasons, len(reasons))}."
    unchecked = summary["not_checked"] and summary["power_flow"] != "none"
    holds = f"Pass: every limit {'that was checked ' if unchecked else ''}holds"
    drains = ""
    if drained_kwh := summary.get("drained_kwh"):  # results of earlier releases lack it
        drains = (
            f" But it drains the batteries by {amount(drained_kwh)} kWh, so it may not pass "
            "day after day."
        )
    if not summary["sessions"]:
        return f"{holds}.{drains}"
    but = " that the charger can deliver" if summary["ev_unmet_kwh"] >= NEGLIGIBLE_KWH else ""
    until = " until the horizon's end" * (REST_NOT_CHECKED in summary["not_checked"])
    return f"{holds}, and every driver gets the energy{but or ' wanted'}{until}.{drains}"


def key_figures(summary: Mapping[str, Any]) -> list[tuple[str, str]]:
    """Return the labels and values of the key figures, leaving out those that do not apply."""
    s = summary
    rows = [("Cost", f"{round(s['cost_total'], 2) + 0.0:,.2f} {s['currency']}".strip())]
    if (insurance := s.get("cost_insurance")) is not None:
        rows.append(("Ride-through", f"{insurance:,.2f} {s['currency']}".strip() + " of that cost"))
    if s["vm_min_pu"] is not None:
        for label, key in (("Lowest voltage", "vm_min"), ("Highest voltage", "vm_max")):
            where = f"at bus {s[f'{key}_bus']}, {moment(s[f'{key}_time'])}"
            rows.append((label, f"{s[f'{key}_pu']:.4f} pu {where}"))
    if (s["max_loading_percent"] or 0) >= RATED_PERCENT:
        where = f"on {s['max_loading_element']}, {moment(s['max_loading_time'])}"
        rows.append(("Highest loading", f"{s['max_loading_percent']:,.1f}% {where}"))
    if s.get("max_unbalance_percent") is not None:
        where = f"at bus {s['max_unbalance_bus']}, {moment(s['max_unbalance_time'])}"
        rows.append(("Highest unbalance", f"{s['max_unbalance_percent']:.2f}% {where}"))
    if s.get("en_50160"):
        buses = s["en_50160_failing_buses"]
        where = f" at {counted(buses, 'bus')}" * bool(buses)
        rough = ", indicative: steps are longer than 10 minutes" * s["en_50160_indicative"]
        rows.append(("EN 50160", f"{s['en_50160']}{where}{rough}"))
    if (s.get("transformer_hot_spot_celsius") or 0) > _NORMAL_HOT_SPOT_CELSIUS:
        hot = f"{s['transformer_hot_spot_celsius']:,.0f} C in {s['transformer_hot_spot_element']}"
        aged = f"{s['transformer_ageing_element']} ages by {s['transformer_ageing_hours']:,.4g} h"
        rows.append(("Hot spot", f"{hot}; {aged}"))
    if s["peak_import_kw"]:
        rows.append(("Peak import", f"{amount(s['peak_import_kw'])} kW"))
    if s["sessions"]:
        given = s["ev_discharged_kwh"]
        back = f", {amount(given)} kWh discharged" if given >= NEGLIGIBLE_KWH else ""
        charged = f"{amount(s['ev_energy_kwh'])} kWh charged{back}"
        rows.append(("Vehicles", f"{charged} in {counted(s['sessions'], 'session')}"))
    if s["waiting_hours"]:
        longest = f"the longest wait is {amount(s['max_waiting_hours'])} h"
        rows.append(("Waiting", f"{amount(s['waiting_hours'])} h in total; {longest}"))
    if s["dimmed_hours"]:
        deferred = f", {amount(s['ev_deferred_kwh'])} kWh of charging deferred" * bool(
            s["sessions"]
        )
        rows.append(("Dimmed", f"{amount(s['dimmed_hours'])} device-hours{deferred}"))
    for label, key in (
        ("Unmet energy", "ev_unmet_kwh"),
        *((f"Unmet {service}", key) for key, service in unmet_services(s).items()),
        ("Lost load", "lost_load_kwh"),
        ("Generated", "generation_kwh"),
        ("Curtailed", "curtailed_kwh"),
        ("Losses", "losses_kwh"),
    ):
        if (s[key] or 0) >= NEGLIGIBLE_KWH:
            rows.append((label, f"{amount(s[key])} kWh"))
    if s["violating_steps"]:
        alone = f" ({s['violating_steps_without_ev']:,} without the vehicles)"
        rows.append(("Violating steps", f"{s['violating_steps']:,} of {s['steps']:,}{alone}"))
    if s["solver"]:
        label = "Generators' plan" if s.get("solver_generators_only") else "Plan"
        rows.append((label, f"{plan_in_words(s)} ({s['solver']}, {s['solver_seconds']:.1f} s)"))
    return rows


def plan_in_words(summary: Mapping[str, Any]) -> str:
    """Say how close the plan is to the optimum, and claim no more than the solver has shown."""
    status, gap, proven = (summary[f"solver_{key}"] for key in ("status", "gap", "proven"))
    if status in ("windowed", "replanned"):
        return f"{counted(summary['solves'], 'plan')} in sequence, so the overall gap is unknown"
    if status == "iteration_limit" and proven and gap is not None and not summary["given_up"]:
        return f"within {gap:.3%} of the optimum"
    found = {
        "optimal": "optimal" if proven else "locally optimal",
        "local": "locally optimal",
        "time_limit": "the best found within the time limit",
        "iteration_limit": "the best that the search found",
    }[status]
    return found if gap is None else f"{found}, {'estimated ' * (not proven)}gap {gap:.3%}"


def given_up(summary: Mapping[str, Any]) -> list[str]:
    """The sentences of `given_up`, for a list under the heading `NOT_MET`."""
    return [sentence.replace("Given up: ", "", 1) for sentence in summary["given_up"]]


def overrides_in_words(overrides: Mapping[str, Any]) -> list[str]:
    """What was changed from outside the scenario's file, as `--set` writes it."""
    return [
        f"{key} is removed" if value is None else f"{key} = {_shortened(value)}"
        for key, value in overrides.items()
    ]


def _shortened(value: Any) -> str:
    text = json.dumps(value, ensure_ascii=False)
    return text if len(text) <= _MOST_VALUE else f"{text[: _MOST_VALUE - 1]}…"


def amount(value: float) -> str:
    """A power or energy, with enough digits that a small one does not read as zero."""
    return f"{value:,.1f}" if abs(value) >= 1 else f"{value:.2g}"


def moment(time: str | datetime) -> str:
    return f"{datetime.fromisoformat(time) if isinstance(time, str) else time:%Y-%m-%d %H:%M}"


def in_words(items: Sequence[str], count: int) -> str:
    """The first `items` of `count`, as "a, b and c" or "a, b and 5 more"."""
    parts = [*items, f"{count - len(items):,} more"] if count > len(items) else list(items)
    return " and ".join(filter(None, [", ".join(parts[:-1]), *parts[-1:]]))
