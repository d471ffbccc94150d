"""The changes to a finished plan that keep its objective, its limits and each session's energy.

Two vehicles of one fleet, bus, station and phase may exchange power between two steps, which keeps
every sum that the model sees. On a single bus, power may also move between steps of equal prices.
"""

from dataclasses import replace

import numpy as np

from mosaik_ev.core.arrays import Bools, Floats, Ints
from mosaik_ev.devices.vehicles.chargers import ROUNDING_KW, power_floors_kw
from mosaik_ev.devices.vehicles.fleet import Fleet
from mosaik_ev.devices.vehicles.queue import settled
from mosaik_ev.grid.inverters import NO_CURVES
from mosaik_ev.optimization.plan import Plan, simulated
from mosaik_ev.scenario.model import System

# A pause must not be bridged by a trickle: the least power is 6 A, and a tenth of the rating.
_LEAST_KW_PER_PHASE, _LEAST_SHARE = 1.38, 0.1
_SAME_KWH = 2e-4


def unbroken(system: System, plan: Plan) -> Plan:
    """Return an equally good plan for `system`, in which vehicles start charging less often.

    It is a local search, so pauses may remain that another plan avoids.
    """
    fleet, dispatch = plan.fleet, system.dispatch
    runs = plan.vehicle_kw > ROUNDING_KW
    session = fleet.slots.session
    follows = np.r_[False, runs[:-1] & (session[1:] == session[:-1])][: len(runs)]
    goes_on = (fleet.slots.step == 0) & (fleet.sessions.before_kw[session] > ROUNDING_KW)
    starts = np.r_[session[runs & ~follows & ~goes_on], session[goes_on]]
    is_broken = np.bincount(starts) > 1
    # These depend on what each battery holds in every step.
    if system.outages or dispatch.ride_through_hours or "vehicles" in dispatch.reserve_from:
        return plan
    if not is_broken.any():
        return plan
    from mosaik_ev.optimization.unbroken.exchanges import close_pauses  # numba loads slowly

    fleet = plan.as_started(fleet)
    before = simulated(fleet, plan.vehicle_kw) if fleet.swaps else None
    windows = settled(fleet, before.done_h) if before else fleet
    sessions, slots = windows.sessions, windows.slots
    least_kw = np.maximum(
        _LEAST_KW_PER_PHASE * sessions.phases, _LEAST_SHARE * sessions.max_charge_kw
    )
    floor_kw = power_floors_kw(windows, np.arange(len(slots)))[0]
    movable = _is_movable(system, windows, plan.vehicle_kw, floor_kw)
    floor_kw = np.maximum(floor_kw, least_kw[session] * slots.share).clip(max=slots.charge_kw)
    keys = [sessions.fleet, sessions.bus, sessions.station, sessions.phases, sessions.phase]
    order = np.lexsort((sessions.departure_h, sessions.arrival_h, *keys))
    order = order[np.bincount(session, movable, len(sessions))[order] > 0]
    group = np.unique(np.array(keys).T[order], axis=0, return_inverse=True)[1].ravel()
    price, up_kw, down_kw = _headroom(system, plan)
    station_kw = np.zeros((len(fleet.station_max_kw) + 1, fleet.steps))
    np.add.at(station_kw, (sessions.station[session], slots.step), plan.vehicle_kw)
    # A step in which the station feeds back is left alone, since that has a limit too.
    spare_kw = np.append(fleet.station_max_kw, np.inf)[:, None] - station_kw
    down_kw *= (station_kw[np.flatnonzero(np.isfinite(fleet.station_max_kw))] >= 0).all(axis=0)
    down_kw *= np.bincount(slots.step, plan.vehicle_kw < 0, fleet.steps) == 0
    # A vehicle that is charging as a window begins gets a fixed slot for the step before.
    ahead, cap_kw = np.flatnonzero(goes_on), np.where(movable, slots.charge_kw, -np.inf)
    power_kw = np.insert(plan.vehicle_kw, ahead, sessions.before_kw[session[ahead]])
    state = np.r_[power_kw, up_kw, down_kw, spare_kw.clip(0).ravel()]
    first, station = slots.first[order], sessions.station[order] % len(spare_kw)
    begin, count = slots.step[first] - goes_on[first], slots.count[order] + goes_on[first]
    table = np.array([first + np.searchsorted(ahead, first), begin, count, group, station], "int64")
    close_pauses(state, np.insert(floor_kw, ahead, 0), np.insert(cap_kw, ahead, -1), table, price)
    power_kw = np.delete(state[: len(power_kw)], ahead + np.arange(len(ahead)))
    if before:
        after_kwh = simulated(fleet, power_kw).departure_kwh
        if np.abs(after_kwh - before.departure_kwh).max() > _SAME_KWH:
            return plan  # the queue does not let the vehicles follow it
    moved_kw = fleet.total_kw(power_kw - plan.vehicle_kw)
    import_kw = None if plan.import_kw is None else plan.import_kw + moved_kw
    return replace(plan, vehicle_kw=power_kw, import_kw=import_kw)


def _is_movable(system: System, fleet: Fleet, power_kw: Floats, floor_kw: Floats) -> Bools:
    """Per slot, whether its power may move.

    That holds after a session's last discharge and before its taper or a last, partial step. The
    energy only rises there, between two values that stay, so it keeps within the battery's band.
    """
    sessions, slots, session = fleet.sessions, fleet.slots, fleet.slots.session

    def so_far(values: Floats | Bools) -> Floats:
        total = np.cumsum(values, dtype=float)
        return np.asarray(total - (total - values)[slots.first[session]])

    discharges = so_far(power_kw < -ROUNDING_KW)
    movable = (discharges == discharges[slots.last[session]]) & (power_kw >= -ROUNDING_KW)
    ends = (power_kw > ROUNDING_KW) & (power_kw < floor_kw - ROUNDING_KW)
    if sessions.taper_fall_per_kwh.any():
        above_knee = simulated(fleet, power_kw).after_kwh > sessions.taper_knee_kwh[session]
        ends |= above_knee & (sessions.taper_fall_per_kwh[session] > 0)
    if system.homes is not None:  # a home's joint floor is in no charger's own limit
        movable &= ~system.homes.is_dimmed[slots.step]
    is_fixed = np.isin(sessions.number, list(fleet.driving)) | sessions.dispatches_kvar
    # Quadratic wear and an inverter's curves depend on each charger's own power.
    is_nonlinear = [
        bool(f.wear_cost_per_kw2_hour or f.wear_cost_per_change_kw2) or f.curves != NO_CURVES
        for f in system.fleets
    ]
    is_fixed |= np.array(is_nonlinear)[sessions.fleet]
    return np.asarray(movable & (so_far(ends) == 0) & ~is_fixed[session] & (slots.charge_kw > 0))


def _headroom(system: System, plan: Plan) -> tuple[Ints, Floats, Floats]:
    """Per step: a number for its prices, and how far its import may rise and fall at those prices.

    No peak rises. With a network, or an objective that is not linear in the import, nothing moves.
    """
    prices, dispatch, fleet = system.prices, system.dispatch, plan.fleet
    is_linear = (
        system.network.is_single_bus
        and not (fleet.limits_phases or np.isfinite(system.limits.max_current_a))
        and all(stage.keys() <= {"cost", "bill"} for stage in dispatch.stages)
        and not (dispatch.caps or dispatch.min_satisfaction or dispatch.reserve_share)
        and not (prices.slope_per_kw or prices.curvature_per_kw2)
        and system.guide_price is None
        and system.homes is None
    )
    limit_kw = system.limits.max_import_kw
    is_priced = any("cost" in stage for stage in dispatch.stages)
    if not is_linear or (plan.import_kw is None and (is_priced or np.isfinite(limit_kw))):
        return np.arange(fleet.steps), np.zeros(fleet.steps), np.zeros(fleet.steps)
    import_kw = fleet.total_kw(plan.vehicle_kw) if plan.import_kw is None else plan.import_kw
    up_kw = np.minimum(import_kw.max(), limit_kw) - import_kw
    if (demand := prices.demand).applies:
        means_kw = demand.block_means_kw(import_kw.clip(0))[demand.block]
        up_kw = np.minimum(up_kw, demand.billed_peaks_kw(import_kw)[demand.period] - means_kw)
    series = [prices.import_price, np.nan_to_num(prices.emission_kg_per_kwh)]
    series += [terms.tariff.import_price for terms in system.fleets]
    price = np.unique(np.array(series).T, axis=0, return_inverse=True)[1].ravel()
    return price, up_kw.clip(0) * (import_kw > -ROUNDING_KW), import_kw.clip(0)
