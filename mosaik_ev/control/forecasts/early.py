"""A preference for early charging among plans that are otherwise equally good."""

from dataclasses import replace

import numpy as np

from mosaik_ev.core.arrays import Floats
from mosaik_ev.devices.vehicles.fleet import Fleet
from mosaik_ev.scenario.model import Scenario
from mosaik_ev.scenario.prices import Prices

_SHARE_PER_HOUR = 1e-4  # of the mean price
_PRICE_IF_FREE = 0.1
_HAVE_NO_TIES = {"load_variance", "exchange_variance", "losses"}


def delay_price(local: Scenario) -> Floats:
    """Return, per step of a window, the small surcharge that makes later charging dearer.

    It is 0 where a quadratic term leaves no equal plans, and where it would count against a cap.
    """
    prices, settings = local.prices, local.dispatch
    is_needed = len(local.fleet.slots) > 0 and not (
        prices.slope_per_kw
        or prices.curvature_per_kw2
        or local.per_session("wear_cost_per_kw2_hour").all()
        or any(_HAVE_NO_TIES.intersection(stage) for stage in settings.stages)
        or {"cost", "bill"}.intersection(settings.caps)
    )
    per_hour = _SHARE_PER_HOUR * (np.abs(prices.import_price).mean() or _PRICE_IF_FREE) * is_needed
    return np.asarray(per_hour * local.clock.step_hours * np.arange(local.clock.steps))


def preferring_early(local: Scenario) -> Scenario:
    """Return a window with that surcharge. An objective with no price is followed by the cost."""
    later, prices, settings = delay_price(local), local.prices, local.dispatch
    if not later.any():
        return local
    # A battery that can discharge would cycle to earn a rising export price.
    sells = local.fleet.sessions.max_discharge_kw.any()
    sells |= (local.units.shifts_load & ~local.units.is_load).any()
    prices = replace(
        prices,
        import_price=prices.import_price + later,
        export_price=prices.export_price + later * ~sells,
    )
    fleets = tuple(
        replace(terms, tariff=replace(terms.tariff, import_price=terms.tariff.import_price + later))
        for terms in local.fleets
    )
    if not any({"cost", "bill"}.intersection(stage) for stage in settings.stages):
        settings = settings.model_copy(update={"objective": [*settings.stages, "cost"]})
    per_cycle = later[1] * len(later)
    fleet = _mornings_later(local.fleet, per_cycle, per_cycle)
    return replace(local, prices=prices, fleet=fleet, fleets=fleets, dispatch=settings)


def with_earliest_of_equal_bills(local: Scenario) -> Scenario:
    """Return a window for the objective `bill`, whose cost is the delay of its charging.

    The cost decides between equal bills. A time-of-use tariff has many, and their peaks differ
    widely, so the choice must not be left to the solver.
    """
    later = 1 + np.arange(local.clock.steps) / local.clock.steps
    fleets = tuple(
        replace(
            terms,
            wear_cost_per_kwh=2.0,  # more than any delay, so that nobody discharges for it
            charge_wear_cost_per_kwh=0.0,
            wear_cost_per_kw2_hour=0.0,
            wear_cost_per_change_kw2=0.0,
        )
        for terms in local.fleets
    )
    prices = Prices(later, later, local.prices.emission_kg_per_kwh, local.prices.demand.free())
    fleet = _mornings_later(local.fleet, 1.0, 0.0)
    return replace(
        local, prices=prices, fleet=fleet, fleets=fleets, tariff_price=local.customer_price
    )


def _mornings_later(fleet: Fleet, cost_per_kwh: float, bill_per_kwh: float) -> Fleet:
    """Add a whole cycle's delay to the sessions that its start cuts, as they follow its end.

    The decomposition plans no cycles, so only the general model has these prices.
    """
    is_later = (fleet.sessions.wraps_from >= 0) & (fleet.sessions.arrival_h < 0)
    if not is_later.any():
        return fleet
    sessions = replace(
        fleet.sessions,
        delay_cost_per_kwh=np.where(is_later, cost_per_kwh, 0.0),
        delay_bill_per_kwh=np.where(is_later, bill_per_kwh, 0.0),
    )
    return replace(fleet, sessions=sessions)
