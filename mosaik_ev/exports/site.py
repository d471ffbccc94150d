"""What a run's tables say about its chargers, its plan and the limits that they share."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from mosaik_ev.core.arrays import Floats, Ints
from mosaik_ev.core.errors import InputError
from mosaik_ev.core.listing import listed
from mosaik_ev.devices.vehicles.travel_energy import tapered_kwh
from mosaik_ev.exports.bill import Bill
from mosaik_ev.grid.terminals import phase_shares
from mosaik_ev.results import RunTables
from mosaik_ev.results.headline import NEGLIGIBLE_KWH

NOMINAL_V = 400 / 3**0.5  # from phase to neutral, at which a run with no network keeps its fuses
_KW_PER_A = 0.2  # on one phase, at the lowest voltage that is usual
_LOW_PU = 0.866  # that voltage


@dataclass(frozen=True, eq=False)
class Site:
    """Times are whole seconds from `start`."""

    start: pd.Timestamp
    step_s: int
    sessions: pd.DataFrame  # of sessions.csv, those that get a point; with their times in seconds
    # A row per session and step in which it may charge: `row` of `sessions`, `step`, `from_s`,
    # `until_s`, the planned `mean_kw` and `level_kw`, `most_kw`, and whether the level `is_fixed`.
    slots: pd.DataFrame
    limit_kw: Floats  # limits by steps: what the vehicles may draw at the connection or a station
    weights: sparse.csr_array  # sessions by limits: what a kW counts towards each
    peak_kw: Floats  # per step, the vehicles' mean power at which the import reaches its peak
    bill: Bill
    has_network: bool
    needs_more_current: bool  # than in the run, as the profiles assume a lower voltage

    @classmethod
    def of(
        cls, results: RunTables, connection_kw: float | None = None, volts: float | None = None
    ) -> "Site":
        """`connection_kw` takes the place of the scenario's import limit. Live limits still hold.

        `volts` is the voltage at which the profiles turn power into amperes, if they do.
        Raises `InputError` if charging profiles cannot express the run.
        """
        _check(results)
        peak_kw = results.summary["peak_import_kw"]
        if connection_kw is not None and not connection_kw >= peak_kw - 1e-3:
            raise InputError(
                f"The run imports up to {peak_kw:,.1f} kW, which is above {connection_kw:g} kW. "
                "Run the scenario with that limit."
            )
        summary, steps = results.summary, results.steps
        start, step_s = pd.Timestamp(summary["start"]), round(summary["step_minutes"] * 60)
        sessions = results.sessions.dropna(subset="plugged")

        def seconds(times: pd.Series) -> pd.Series:
            end_s = len(steps) * step_s
            return (times - start).dt.total_seconds().fillna(end_s).clip(0, end_s).astype(int)

        sessions = sessions.assign(
            from_s=seconds(sessions["plugged"]),
            until_s=seconds(sessions["charging_until"]),
            unplugged_s=seconds(sessions["unplugged"]),
            point=sessions["point"].astype(int),
            own_charger=(sessions["fleet"] + "/" + sessions["vehicle"])
            * (sessions["station"] == ""),
        )
        sessions = sessions.query("unplugged_s > from_s").reset_index(drop=True)
        slots = _slots(results, sessions, start, step_s)
        vn_kv = sessions["bus"].map(results.buses.set_index("bus")["vn_kv"]).to_numpy(float)
        nominal_v = np.where(vn_kv < 1, vn_kv / 0.4, 1) * NOMINAL_V
        current_factor = np.maximum(nominal_v / (volts or np.inf), 1)
        limit_kw, weights = _limits(results, sessions, slots, connection_kw, current_factor)
        ev_kw, import_kw = (steps[name].to_numpy(float) for name in ("ev_kw", "import_kw"))
        level_kw = slots["level_kw"] * (slots["until_s"] - slots["from_s"]) / step_s
        planned_kw = np.bincount(slots["step"], level_kw, len(steps)).astype(float)
        return cls(
            start=start,
            step_s=step_s,
            sessions=sessions,
            slots=slots,
            limit_kw=limit_kw,
            weights=weights,
            peak_kw=ev_kw + import_kw.max() - import_kw,
            bill=Bill.of(results, planned_kw),
            has_network=summary["power_flow"] != "none",
            needs_more_current=bool((current_factor > 1).any()),
        )


def _check(results: RunTables) -> None:
    sessions, fleets = results.sessions, results.inputs["document"].get("fleet", [])
    if "charging_until" not in sessions:
        raise InputError(
            "These results were written by an earlier mosaik-ev, which did not store the chargers' "
            "limits and points. Run the scenario again, and export that."
        )
    if len(giving := sessions["vehicle"][sessions["discharged_kwh"] >= NEGLIGIBLE_KWH].unique()):
        raise InputError(
            f"The plan discharges {listed(list(giving))}, and a charging profile of OCPP 1.6 or "
            "2.0.1 cannot ask for discharging. Run the scenario with max_discharge_kw = 0."
        )
    if any("aggregate" in table for table in fleets):
        raise InputError(
            "An aggregate fleet has no charge points. Give its vehicles instead of "
            "[fleet.aggregate]."
        )
    if {"exchange", "not_converged"} & set(results.summary["failures"]):
        raise InputError(
            "This run does not keep the connection's limit, and its charging profiles would not "
            "either. Export a run that does, such as one of `optimal`."
        )
    if len(over := results.violations.query("unit == 'A'")):
        raise InputError(
            f"This run does not keep the current limit of {over['element'].iloc[0]}, and its "
            "charging profiles would not either. Export a run that does, such as one of `optimal`."
        )
    if sessions["plugged"].isna().all():
        raise InputError("No vehicle is plugged in during this run, so there is nothing to export.")


def _limits(
    results: RunTables,
    sessions: pd.DataFrame,
    slots: pd.DataFrame,
    connection_kw: float | None,
    current_factor: Floats,
) -> tuple[Floats, sparse.csr_array]:
    """Return `Site.limit_kw` and `Site.weights`. No limit is below the plan's own mean.

    Towards a fuse, each session's kW counts `current_factor` times as much as in the run.
    """
    inputs, steps = results.inputs, results.steps
    fleets = zip(inputs["fleets"], inputs["document"].get("fleet", []), strict=True)
    tables = {terms["name"]: table for terms, table in fleets}
    factors = {name: table.get("power_factor", 1.0) for name, table in tables.items()}
    # With reactive power of its own, a charger's current is known only at the plan's own mean.
    varies = sessions["fleet"].map(lambda name: bool({"volt_var", "reactive"} & {*tables[name]}))
    vm_pu = steps["vm_min_pu"].to_numpy(float, na_value=np.nan)
    vm_pu = np.fmin(vm_pu, 1.0 if results.summary["power_flow"] == "none" else _LOW_PU)
    shares = phase_shares(sessions["phases"].to_numpy(), sessions["first_phase"].to_numpy() - 1)
    per_phase = shares.T / sessions["fleet"].map(factors).to_numpy(float)
    limits: list[tuple[Floats, Floats]] = []

    def add(
        weight: Floats,
        most_kw: Floats | float = 0.0,
        spare_kw: Floats | float = 0.0,
        is_fuse: bool = False,
    ) -> None:
        mean_kw = np.bincount(slots["step"], weight[slots["row"]] * slots["mean_kw"], len(steps))
        most_kw = np.maximum(mean_kw + np.maximum(spare_kw, 0), most_kw)
        limits.append((most_kw, weight * current_factor if is_fuse else weight))

    most_kw = steps["import_limit_kw"].to_numpy(float, na_value=np.inf)
    if connection_kw is not None:
        is_live = most_kw < (inputs["limits"]["max_import_kw"] or np.inf) - 1e-6
        most_kw = np.where(is_live, most_kw.clip(max=connection_kw), connection_kw)
    add(np.ones(len(sessions)), spare_kw=most_kw - steps["import_kw"].to_numpy(float))
    if most_a := inputs["limits"]["max_current_a"]:
        current_a = results.phases["current_a"].to_numpy(float).reshape(-1, 3).T
        for weight, own_a in zip(per_phase, current_a, strict=True):
            add(weight, spare_kw=(most_a - own_a) * _KW_PER_A, is_fuse=True)
    for station in inputs["stations"]:
        own = (sessions["station"] == station["name"]).to_numpy(float)
        if station["max_kw"] is not None:
            add(own, station["max_kw"])
        for weight in per_phase if station["phase_kva"] else ():
            most_kw = station["phase_kva"] * vm_pu * (not varies[own > 0].any())
            add(own * weight, most_kw, is_fuse=True)
    limit_kw, weights = zip(*limits, strict=True)
    return np.array(limit_kw), sparse.csr_array(np.array(weights).T)


def _slots(
    results: RunTables, sessions: pd.DataFrame, start: pd.Timestamp, step_s: int
) -> pd.DataFrame:
    plan, document = results.schedule, results.inputs["document"]
    plan = plan.assign(row=pd.Index(sessions["session"]).get_indexer(plan["session"]))
    plan = plan.query("row >= 0").sort_values(["row", "time"])
    own = sessions.iloc[plan["row"]]
    step = ((plan["time"] - start).dt.total_seconds() // step_s).to_numpy(int)
    from_s = np.maximum(own["from_s"].to_numpy(), step * step_s)
    until_s = np.minimum(own["until_s"].to_numpy(), (step + 1) * step_s)
    most_kw = own["max_charge_kw"].to_numpy(float)
    level_kw = plan["power_kw"].to_numpy(float) * step_s / (until_s - from_s).clip(1)
    level_kw, is_fixed = level_kw.clip(0, most_kw), np.zeros(len(plan), dtype=bool)
    after = plan["soc"].to_numpy(float)
    before = np.where(np.diff(plan["row"], prepend=-1), own["soc_arrival"], np.roll(after, 1))
    for terms, table in zip(results.inputs["fleets"], document.get("fleet", []), strict=True):
        if (knee := table.get("taper_soc")) is not None:
            tapers = (own["fleet"].to_numpy() == terms["name"]) & (after > knee)
            tapers &= level_kw > 0
            fall = (1 - table.get("taper_end_share", 0.1)) / (1 - knee)
            level_kw[tapers] = most_kw[tapers] * _tapered_shares(
                plan["row"].to_numpy()[tapers],
                (before[tapers], after[tapers]),
                level_kw[tapers] / most_kw[tapers],
                (knee, fall),
            )
            is_fixed |= tapers
    # The results do not say how far dimming or an island limited each charger.
    is_capped = results.steps["outage"].to_numpy(bool)[step]
    if dimming := document.get("dimming"):
        floor_kw = 0 if dimming.get("joint_floor") else dimming["floor_kw"]
        most_kw = np.minimum(most_kw, np.maximum(level_kw, floor_kw))
    columns = {"row": plan["row"].to_numpy(), "step": step, "from_s": from_s, "until_s": until_s}
    slots = pd.DataFrame(columns | {"level_kw": level_kw, "most_kw": most_kw})
    slots["mean_kw"] = plan["power_kw"].to_numpy(float)
    return slots.assign(is_fixed=is_fixed | is_capped).query("until_s > from_s")


def _tapered_shares(
    row: Ints, soc: tuple[Floats, Floats], mean_share: Floats, taper: tuple[float, float]
) -> Floats:
    """Return the limits, as shares of the rating, at which tapering batteries follow their plans.

    `soc` is the planned state of charge before and after each slot. A battery that takes less than
    its limit late in a step needs a limit above the mean. What it still lacks is carried on.
    """
    (before, after), (knee, fall) = soc, taper
    shares, lacking = np.ones(len(row)), np.zeros(row.max(initial=0) + 1)
    turn, full_gain = np.arange(len(row)) - np.searchsorted(row, row), (after - before) / mean_share
    for own in (np.flatnonzero(turn == number) for number in np.unique(turn)):
        low, high, reached = mean_share[own], shares[own], after[own]
        for _ in range(30):
            share = (low + high) / 2
            curve = knee + (1 - share) / fall, fall / share
            reached = tapered_kwh(before[own] - lacking[row[own]], full_gain[own] * share, *curve)
            low, high = np.where(reached >= after[own], (low, share), (share, high))
        shares[own], lacking[row[own]] = high, after[own] - reached
    return shares
