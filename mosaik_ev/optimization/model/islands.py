"""Islands that are known in advance: load shedding, curtailment, and support from vehicles."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyomo.environ as pyo

from mosaik_ev.core.arrays import Floats, Ints
from mosaik_ev.core.linear import Variables
from mosaik_ev.core.shortage import Need
from mosaik_ev.devices.block import Block
from mosaik_ev.devices.loads.profiles import Demand
from mosaik_ev.optimization.model.de_energising import DeEnergising
from mosaik_ev.optimization.model.frame import Model
from mosaik_ev.optimization.model.vehicles import Vehicles, energy_before, require_floor
from mosaik_ev.optimization.solvers.pairs import Pairs


@dataclass(frozen=True, eq=False)
class Shed:
    """Power that is switched off, at some cells of a table of steps by buses."""

    cell: Ints
    power: Variables
    de_energised_kw: Floats  # at de-energised buses, so lost in every plan

    def table_kw(self, point: Floats) -> Floats:
        shed_kw = self.de_energised_kw.copy()
        shed_kw.flat[self.cell] = point[self.power.columns].clip(0)
        return shed_kw


def add_shedding(model: Model, demand: Demand) -> dict[Need, Shed]:
    """Add load shedding at constant power factor, and curtailment of fixed feed-in.

    Returns the load that is shed, by its need.
    """
    ordinary = _switch_off(model, "shed_ordinary_kw", demand.ordinary_kw, demand.ordinary_kvar)
    critical = _switch_off(model, "shed_critical_kw", demand.critical_kw, demand.critical_kvar)
    model.shortfalls[Need.ORDINARY_LOAD] += ordinary.power.times(model.hours)
    model.shortfalls[Need.CRITICAL_LOAD] += critical.power.times(model.hours)
    feed_in = _switch_off(model, "feed_in_off_kw", demand.feed_in_kw, demand.feed_in_kvar)
    whole_kw = demand.feed_in_kw.flat[feed_in.cell]
    model.tie_break += feed_in.power.times(np.sign(whole_kw))
    giving = np.flatnonzero(whole_kw < 0)
    fed = model.variables("feed_in_kw", 0, -whole_kw[giving])
    places = zip(fed, feed_in.power.take(giving), whole_kw[giving].tolist(), strict=True)
    model.require("feed_in", (kw == off - whole for kw, off, whole in places))
    model.supply_kw.add(feed_in.cell[giving], fed)
    return {Need.ORDINARY_LOAD: ordinary, Need.CRITICAL_LOAD: critical}


def _switch_off(model: Model, name: str, p_kw: Floats, q_kvar: Floats) -> Shed:
    zoning = model.zoning
    step, bus = np.nonzero(zoning.islanded & (p_kw != 0))
    whole_kw = p_kw[step, bus]
    power = model.variables(name, np.minimum(whole_kw, 0), np.maximum(whole_kw, 0))
    model.inject(step, bus, power, -1, q_kvar[step, bus] / whole_kw)
    return Shed(model.cell(step, bus), power, p_kw * (~zoning.live & (zoning.zone > 0)))


def shed_where_de_energised(model: Model, shed: dict[Need, Shed], islands: DeEnergising) -> None:
    """This follows from the lack of supply. Stating it shortens the branch and bound."""
    relations = []
    for each in shed.values():
        place = islands.switch.flat[each.cell]
        rows = np.flatnonzero((place >= 0) & (each.power.upper > 0))
        power = each.power.take(rows)
        relations.append(power >= power.upper * islands.off.take(place[rows]))
    model.require_rows("de_energised_load", *relations)


def require_forming_units(model: Model, units: Sequence[Block]) -> None:
    """De-energise an island while none of the generators that could form its grid is running."""
    problem, zoning = model.problem, model.zoning
    resting, every = [False] * len(units), np.ones(len(units), dtype=bool)
    offers = problem.units.grid_forming(None, every)
    able = [problem.units.row_of(kind.label, offer.row) for kind, offer in offers]
    switches = [(problem.units.bus[row], on) for row in sorted(able) if (on := units[row].on)]
    relations = []
    for step, zone in zip(zoning.balance_step.tolist(), zoning.balance_zone.tolist(), strict=True):
        if zone == 0 or any(
            forming_unit.zone == zone for forming_unit in zoning.layout(step, resting).forming_units
        ):
            continue
        inside = zoning.zone[step] == zone
        forming_units = [on[step] for bus, on in switches if inside[bus]]
        cells = model.cell(np.array([step]), np.flatnonzero(inside))
        supplied = pyo.quicksum(model.supply_kw[cell] for cell in cells.tolist())
        most_kw = float(model.supply_kw.upper[cells].sum())
        relations.append(supplied <= most_kw * pyo.quicksum(forming_units))
    model.require("island_is_formed", relations)


def limit_island_discharge(model: Model, vehicles: Vehicles) -> None:
    """In an island a vehicle discharges only down to its fleet's floor, and is paid for it."""
    problem, giving = model.problem, vehicles.giving
    sessions, slots = problem.fleet.sessions, problem.fleet.slots
    session, step = slots.session[giving], slots.step[giving]
    islanded = model.zoning.islanded[step, sessions.bus[session]]
    payment = problem.per_session("island_discharge_payment_per_kwh")[session]
    model.terms["cost"] += vehicles.discharge.times(payment * islanded * model.hours)

    floor_kwh = (problem.per_session("island_discharge_soc") * sessions.capacity_kwh)[session]
    rows = np.flatnonzero(islanded & (floor_kwh > sessions.min_kwh[session]))
    energy = vehicles.energy.take(vehicles.energy_of[giving[rows]])
    discharge = vehicles.discharge.take(rows)
    under = require_floor(model, "island_floor", energy, floor_kwh[rows], when=discharge, less=0)

    # It follows that a vehicle is never further below its floor than when the island began. Stating
    # this as a valid inequality shortens the branch and bound.
    slot = giving[rows]
    begins = (np.diff(slot, prepend=-2) > 1) | (slots.first[session[rows]] == slot)
    entry = energy_before(model, vehicles, slot[begins])
    entry_floor_kwh = floor_kwh[rows][begins]
    spare = model.variables("island_entry_spare_kwh", 0, (entry.upper - entry_floor_kwh).clip(0))
    short = model.variables("island_entry_short_kwh", 0, (entry_floor_kwh - entry.lower).clip(0))
    places = zip(entry, spare, short, entry_floor_kwh.tolist(), strict=True)
    model.require("island_entry", (kwh == floor + more - less for kwh, more, less, floor in places))
    model.pairs.append(Pairs(spare.columns, short.columns))
    run, driven = np.cumsum(begins) - 1, np.isin(sessions.number, list(problem.fleet.driving))
    model.require(
        "island_floor_nears",
        (
            under[k] <= (short[run[k]] if begins[k] else under[k - 1])
            for k in np.flatnonzero(~driven[session[rows]])
        ),
    )
