"""What the use of vehicles costs beyond their energy: wear, and payments for island support.

Arguments have a value for each slot, and `session` holds the slots' charging sessions.
"""

import numpy as np

from mosaik_ev.core.arrays import Floats, Ints
from mosaik_ev.scenario.model import System


def wear_cost(system: System, session: Ints, power_kw: Floats, change_kw: Floats) -> Floats:
    """Return each slot's wear. `change_kw` is from the step before, and 0 in a session's first."""
    hours = system.clock.step_hours
    return _priced(
        system,
        session,
        wear_cost_per_kwh=(-power_kw).clip(0) * hours,
        charge_wear_cost_per_kwh=power_kw.clip(0) * hours,
        wear_cost_per_kw2_hour=power_kw**2 * hours,
        wear_cost_per_change_kw2=change_kw**2,
    )


def island_payment(
    system: System, session: Ints, delayed_kw: Floats | float, discharged_kw: Floats | float
) -> float:
    """Return what the owners are paid in all, for waiting and for discharging in an island."""
    per_hour = _priced(
        system,
        session,
        island_delay_payment_per_kwh=delayed_kw,
        island_discharge_payment_per_kwh=discharged_kw,
    )
    return float(per_hour.sum()) * system.clock.step_hours


def _priced(system: System, session: Ints, **amounts: Floats | float) -> Floats:
    """Sum the amounts, each at the rate of its name in its fleet's terms."""
    total = np.zeros(len(session))
    for name, amount in amounts.items():
        rates = np.array([getattr(terms, name) for terms in system.fleets])
        if rates.any():
            total += rates[system.fleet.sessions.fleet[session]] * amount
    return total
