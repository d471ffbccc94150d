"""Vehicles: the power in each slot, and each battery's energy through its charging sessions."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from mosaik_ev.core.arrays import Bools, Floats, Ints
from mosaik_ev.core.linear import Rows, Variables
from mosaik_ev.core.shortage import Need
from mosaik_ev.optimization.model.frame import Model
from mosaik_ev.optimization.problem import energy_band_kwh, is_linked
from mosaik_ev.optimization.solvers.pairs import Pairs

_OVERFLOW_KWH = 1e-6


@dataclass(frozen=True, eq=False)
class Vehicles:
    charge: Variables  # per slot
    discharge: Variables  # per slot in `giving`
    giving: Ints
    discharge_of: Ints  # per slot, its row in `discharge` or -1
    energy: Variables  # after each slot in `tracked`, which has every session's last slot
    tracked: Ints
    energy_of: Ints  # per slot, its row in `energy` or -1
    start: Variables  # per session

    @property
    def net(self) -> Rows:
        """The power of every slot."""
        return self.charge - self.discharge.rows.added_at(self.giving, len(self.charge))

    def after(self, slot: int) -> Any:
        return self.energy[self.energy_of[slot]]

    def power_kw(self, point: Floats) -> Floats:
        charge_kw, discharge_kw = self.both_ways(point)
        return np.asarray(charge_kw - discharge_kw)

    def both_ways(self, per_column: Floats) -> Floats:
        """A row for charging and one for discharging, with a value per slot."""
        table = np.zeros((2, len(self.charge)))
        table[0] = per_column[self.charge.columns]
        table[1, self.giving] = per_column[self.discharge.columns]
        return table


def add_vehicles(model: Model) -> Vehicles:
    vehicles = _declare(model)
    _balance_energy(model, vehicles)
    _link_sessions(model, vehicles)
    _connect(model, vehicles)
    _add_wear(model, vehicles)
    _keep_directions_apart(model, vehicles)
    if "vehicles" in model.problem.dispatch.reserve_from:
        _hold_reserve(model, vehicles)
    return vehicles


def energy_before(model: Model, vehicles: Vehicles, slot: Ints) -> Variables:
    """Return the energy as each slot begins. Every slot of these sessions must be tracked."""
    slots, start, energy = model.problem.fleet.slots, vehicles.start, vehicles.energy
    session = slots.session[slot]
    both = Variables(
        start.items + energy.items,
        np.r_[start.columns, energy.columns],
        np.r_[start.lower, energy.lower],
        np.r_[start.upper, energy.upper],
    )
    later = len(start) + vehicles.energy_of[slot] - 1
    return both.take(np.where(slots.first[session] == slot, session, later))


def require_floor(
    model: Model, name: str, energy: Variables, floor_kwh: Floats, when: Variables, less: float
) -> Variables:
    """Require `energy - less x when >= floor_kwh` wherever `when` is positive.

    Returns the slack variables that let the energy be below the floor elsewhere.
    """
    under = model.variables(f"{name}_under_kwh", 0, (floor_kwh - energy.lower).clip(0))
    places = zip(energy, when, under, floor_kwh.tolist(), strict=True)
    model.require(name, (kwh - less * use + below >= floor for kwh, use, below, floor in places))

    def is_under(point: Floats) -> Bools:
        return point[energy.columns] - less * point[when.columns] < floor_kwh - _OVERFLOW_KWH

    model.pairs.append(Pairs(when.columns, under.columns, is_under, first_yields=not less))
    return under


def _declare(model: Model) -> Vehicles:
    fleet = model.problem.fleet
    sessions, slots = fleet.sessions, fleet.slots
    live = model.zoning.live[slots.step, sessions.bus[slots.session]]
    giving = np.flatnonzero(slots.discharge_kw * live > 0)

    # A battery that only charges needs an energy variable only for its last slot.
    falls = (sessions.max_discharge_kw > 0) | np.isin(sessions.number, list(fleet.driving))
    followed = falls | (sessions.taper_fall_per_kwh > 0) | (sessions.min_power_kw > 0)
    followed |= "vehicles" in model.problem.dispatch.reserve_from
    tracked = np.flatnonzero(
        followed[slots.session] | (slots.last[slots.session] == np.arange(len(slots)))
    )

    linked = is_linked(sessions)
    least_kwh, most_kwh = energy_band_kwh(sessions)
    owner, key = slots.session[tracked], model.key(sessions.number[slots.session], slots.step)
    return Vehicles(
        charge=model.variables("vehicle_charge_kw", 0, slots.charge_kw * live, key=key),
        discharge=model.variables(
            "vehicle_discharge_kw", 0, slots.discharge_kw[giving], key=key[giving]
        ),
        giving=giving,
        discharge_of=_rows(giving, len(slots)),
        energy=model.variables(
            "vehicle_kwh", (least_kwh * falls)[owner], most_kwh[owner], key=key[tracked]
        ),
        tracked=tracked,
        energy_of=_rows(tracked, len(slots)),
        start=model.variables(
            "vehicle_start_kwh",
            np.where(linked, least_kwh * (sessions.wraps_from >= 0), sessions.start_kwh),
            np.where(linked, most_kwh, sessions.start_kwh),
            key=model.key(sessions.number),
        ),
    )


def _balance_energy(model: Model, vehicles: Vehicles) -> None:
    sessions, slots = model.problem.fleet.sessions, model.problem.fleet.slots
    driven = np.flatnonzero(slots.drain_kwh > 0)
    lacking = model.variables("driving_lacks_kwh", 0, slots.drain_kwh[driven])
    model.shortfalls[Need.TRIPS] += lacking.times(_urgency(model, driven))
    energy = vehicles.energy.take(vehicles.energy_of[driven])
    spare = model.variables("driving_spare_kwh", 0, energy.upper - energy.lower)
    places = zip(energy, energy.lower.tolist(), spare, strict=True)
    model.require("driving", (kwh == least + more for kwh, least, more in places))
    _forbid_free_energy(model, lacking, spare)

    # An energy variable follows from the one before it, and the slots in between.
    tracked, giving = vehicles.tracked, vehicles.giving
    row, count = np.searchsorted(tracked, np.arange(len(slots))), len(tracked)
    opens = np.flatnonzero(np.diff(slots.session[tracked], prepend=-1))
    later = np.setdiff1d(np.arange(count), opens)
    start = vehicles.start.take(slots.session[tracked[opens]]).rows.added_at(opens, count)
    before = start + vehicles.energy.take(later - 1).rows.added_at(later, count)
    gain_kwh, drop_kwh = sessions.stored_per_kw(model.hours, slots.session)
    stored = (gain_kwh * vehicles.charge).added_at(row, count)
    stored -= (drop_kwh[giving] * vehicles.discharge).added_at(row[giving], count)
    stored -= (slots.drain_kwh[driven] - lacking).added_at(row[driven], count)
    model.require_rows("vehicle_energy", vehicles.energy.equals(before + stored))


def _link_sessions(model: Model, vehicles: Vehicles) -> None:
    """Link each session to the next through the energy of the trip between them.

    Energy that a trip lacks to end above the floor is a slack variable, which is minimised early.
    """
    sessions, slots = model.problem.fleet.sessions, model.problem.fleet.slots
    leaving = np.flatnonzero((sessions.trip_kwh > 0) & (slots.count > 0))
    floor_kwh = sessions.stranded_below_kwh
    lacking = model.variables("trip_lacks_kwh", 0, (sessions.trip_kwh + floor_kwh)[leaving])
    model.shortfalls[Need.TRIPS] += lacking.times(_urgency(model, slots.last[leaving]))
    lacks = dict(zip(leaving.tolist(), lacking, strict=True))
    last, trip_kwh = slots.last, sessions.trip_kwh.tolist()

    def after_trip(session: int) -> Any:
        return vehicles.after(last[session]) - trip_kwh[session] + lacks.get(session, 0)

    spare = model.variables("trip_spare_kwh", 0, (vehicles.start.upper + sessions.max_kwh)[leaving])
    places = zip(lacks, spare, floor_kwh[leaving].tolist(), strict=True)
    model.require("trip", (after_trip(session) == floor + more for session, more, floor in places))
    _forbid_free_energy(model, lacking, spare)
    earlier = np.maximum(sessions.previous, sessions.wraps_from).tolist()
    # Whole steps cannot close a cycle exactly, so a charger with a minimum power may end it with
    # more energy.
    fuller = (sessions.wraps_from >= 0) & (sessions.min_power_kw > 0)
    model.require(
        "linked_sessions",
        (
            (0, after_trip(left) - vehicles.start[session], None if fuller[session] else 0)
            for session, left in enumerate(earlier)
            if left >= 0
        ),
    )


def _forbid_free_energy(model: Model, lacking: Variables, spare: Variables) -> None:
    """Allow the slack only in an empty battery, or it could supply a need of higher priority."""
    sessions = model.problem.fleet.sessions
    outranked = model.zoning.islanded.any() or len(np.unique(sessions.priority)) > 1
    if outranked and sessions.max_discharge_kw.any():
        model.pairs.append(Pairs(lacking.columns, spare.columns))


def _urgency(model: Model, slot: Ints) -> Floats:
    """Weigh missing energy by priority, and slightly more in early steps.

    The slack is then used only when the battery has run out, and not before.
    """
    fleet = model.problem.fleet
    rank = np.unique(fleet.sessions.priority, return_inverse=True)[1]
    return np.asarray(
        1 + rank[fleet.slots.session[slot]] + 1e-3 * (1 - fleet.slots.step[slot] / model.steps)
    )


def _connect(model: Model, vehicles: Vehicles) -> None:
    sessions, slots = model.problem.fleet.sessions, model.problem.fleet.slots
    directions = (
        (np.arange(len(slots)), vehicles.charge, 1),
        (vehicles.giving, vehicles.discharge, -1),
    )
    for slot, power, sign in directions:
        step, session = slots.step[slot], slots.session[slot]
        model.inject(step, sessions.bus[session], power, sign, sessions.kvar_per_kw[session])
        model.vehicle_kw.add(step, power, sign)
        model.tie_break += power.times(1)
    model.tie_break += vehicles.charge.times(_lateness(model))
    if model.zoning.islanded.any():
        giving = vehicles.giving
        cell = model.cell(slots.step[giving], sessions.bus[slots.session[giving]])
        model.supply_kw.add(cell, vehicles.discharge)


def _lateness(model: Model) -> Floats:
    """Per slot, the share of its session that has passed, if the horizon's end cuts that session.

    All such sessions share one deadline that their drivers do not have. At equal prices a solver
    would otherwise put their energy into the last step. A window's end is left out, because
    cheaper hours may come into view before it is reached.
    """
    clock = model.problem.clock
    sessions = model.problem.fleet.sessions
    slots = model.problem.fleet.slots
    spare_steps = (clock.hours - sessions.departure_h) / clock.step_hours
    truncated = np.where(sessions.keep_kwh > 0, spare_steps < 1e-6, spare_steps < -1e-6)
    passed = (np.arange(len(slots)) - slots.first[slots.session]) / slots.count[slots.session]
    return np.asarray(passed * truncated[slots.session] * (not clock.ends_early))


def _add_wear(model: Model, vehicles: Vehicles) -> None:
    problem, slots, hours = model.problem, model.problem.fleet.slots, model.hours

    def per_slot(term: str) -> Floats:
        return problem.per_session(term)[slots.session]

    model.terms["cost"] += vehicles.charge.times(per_slot("charge_wear_cost_per_kwh") * hours)
    wear = per_slot("wear_cost_per_kwh")[vehicles.giving]
    model.terms["cost"] += vehicles.discharge.times(wear * hours)

    on_power, on_change = per_slot("wear_cost_per_kw2_hour"), per_slot("wear_cost_per_change_kw2")
    if not (on_power.any() or on_change.any()):
        return
    net, ends_kw = vehicles.net, np.array([-slots.discharge_kw, slots.charge_kw])
    worn = on_power != 0
    _add_square(model, "vehicle_kw", net.where(worn), ends_kw[:, worn], on_power[worn] * hours)

    later = (on_change != 0) & (slots.first[slots.session] < np.arange(len(slots)))
    earlier = np.roll(later, -1)
    change, range_kw = net.where(later) - net.where(earlier), ends_kw[:, later]
    range_kw = range_kw - ends_kw[::-1, earlier]
    _add_square(model, "vehicle_change_kw", change, range_kw, on_change[later])

    before_kw = problem.fleet.sessions.before_kw[slots.session]
    first = (on_change != 0) & np.isfinite(before_kw) & (slots.step == 0)
    change, range_kw = net.where(first) - before_kw[first], ends_kw[:, first] - before_kw[first]
    _add_square(model, "vehicle_first_change_kw", change, range_kw, on_change[first])


def _add_square(model: Model, name: str, power: Rows, range_kw: Floats, price: Floats) -> None:
    """Add the cost `price x power^2`. `range_kw` has a row for the least and one for the most."""
    argument = model.variables(name, range_kw[0], range_kw[1])
    model.require_rows(name, argument.equals(power))
    model.terms["cost"] += model.polynomial(f"{name}_wear", argument, price)

    def derive(point: Floats) -> None:
        point[argument.columns] = power.at(point)

    model.derivations.append(derive)


def _keep_directions_apart(model: Model, vehicles: Vehicles) -> None:
    charge, discharge = vehicles.charge.columns[vehicles.giving], vehicles.discharge.columns
    model.pairs.append(Pairs(charge, discharge, partial(_netting_harms, model, vehicles)))


def _netting_harms(model: Model, vehicles: Vehicles, point: Floats) -> Bools:
    """Return where simultaneous charging and discharging cannot be replaced by their difference.

    Netting keeps the power at the plug, and leaves more energy in the battery. That changes the
    plan where the battery would overflow or tapers, or where the export price is above the import
    price.
    """
    problem, giving = model.problem, vehicles.giving
    sessions, slots = problem.fleet.sessions, problem.fleet.slots
    session, battery = slots.session[giving], sessions.battery[slots.session]
    both_kw = np.minimum(point[vehicles.charge.columns[giving]], point[vehicles.discharge.columns])
    spared_kwh = np.zeros(len(slots))
    gain_kwh, drop_kwh = sessions.stored_per_kw(model.hours, session)
    spared_kwh[giving] = both_kw * (drop_kwh - gain_kwh)
    extra_kwh = np.cumsum(spared_kwh)
    extra_kwh -= (extra_kwh - spared_kwh)[slots.first[battery]]

    tracked, energy = vehicles.tracked, vehicles.energy
    headroom_kwh = energy.upper - point[energy.columns]
    exact = (sessions.taper_fall_per_kwh > 0) | np.isin(
        sessions.battery, sessions.battery[sessions.wraps_from >= 0]
    )
    headroom_kwh[exact[slots.session[tracked]]] = 0
    overflowing = battery[tracked[extra_kwh[tracked] > headroom_kwh + _OVERFLOW_KWH]]
    harms = np.isin(battery[giving], overflowing)
    if model.wants("bill"):
        spreads = np.array([f.tariff.export_price - f.tariff.import_price for f in problem.fleets])
        harms |= spreads[sessions.fleet[session], slots.step[giving]] > 0
    return harms


def _hold_reserve(model: Model, vehicles: Vehicles) -> None:
    """Add the vehicles' spinning reserve, by the same rule as `battery.reserve_kw`."""
    sessions, slots = model.problem.fleet.sessions, model.problem.fleet.slots
    reserve = model.variables("vehicle_reserve_kw", 0, slots.charge_kw + slots.discharge_kw)
    model.reserve_kw.add(slots.step, reserve)
    least_kwh = np.minimum(sessions.min_kwh, vehicles.start.upper)[slots.session]
    per_kwh = -sessions.plug_kw(-1.0, model.problem.dispatch.reserve_hours, slots.session)
    model.require_rows("vehicle_reserve_power", reserve <= vehicles.net + slots.discharge_kw)
    model.require_rows("vehicle_reserve_energy", reserve <= per_kwh * (vehicles.energy - least_kwh))


def _rows(chosen: Ints, count: int) -> Ints:
    rows = np.full(count, -1)
    rows[chosen] = np.arange(len(chosen))
    return rows
