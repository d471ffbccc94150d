"""The energy that a run did not deliver, as the power that would have delivered it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from mosaik_ev.core.arrays import Floats, Ints
from mosaik_ev.results.recording import Recording
from mosaik_ev.results.units import UnitHistory
from mosaik_ev.results.vehicles import assess_vehicles, per_session

_NOISE_KWH = 0.1


@dataclass(frozen=True, eq=False)
class Shortage:
    extra_kw: sparse.csr_array  # steps by buses
    total_kwh: float

    @classmethod
    def of(cls, recording: Recording, summary: dict[str, Any]) -> "Shortage":
        """Spread what each driver lacks over the charger's unused power, and add what units lack.

        A plan that leaves batteries emptier than they began lacks that energy too.
        """
        scenario = recording.scenario
        shape, hours = (scenario.clock.steps, scenario.network.bus_count), scenario.clock.step_hours
        if not (summary["given_up"] or summary["failures"]):
            return cls(sparse.csr_array(shape), 0.0)
        history = UnitHistory.of(recording)
        units_kw = history.table(lambda own: own.kind.withheld_kw(own.after))
        units_kw *= units_kw.sum() * hours > _NOISE_KWH / 100
        drains = bool(summary["given_up"]) and summary["drained_kwh"] > _NOISE_KWH
        units_kw += drains * (-history.stored_change_kwh).clip(0) / scenario.clock.hours
        step, unit = np.nonzero(units_kw)
        extra_kw = sparse.csr_array((units_kw[step, unit], (step, scenario.units.bus[unit])), shape)
        if drains or summary["sessions_short"] or summary["trips_stranded"]:
            slots, bus = scenario.fleet.slots, scenario.fleet.sessions.bus
            place = slots.step, bus[slots.session]
            extra_kw += sparse.csr_array((_vehicles_kw(recording, drains), place), shape)
        return cls(extra_kw, float(extra_kw.sum() * hours))

    def worst_steps(self, most: int) -> tuple[Ints, Floats]:
        """Return the steps that lack most, and the power that each bus lacks in them."""
        total_kw = self.extra_kw.sum(axis=1)
        steps = np.sort(np.argsort(-total_kw, kind="stable")[: min(most, (total_kw > 0).sum())])
        return steps, self.extra_kw[steps].toarray()


def _vehicles_kw(recording: Recording, drains: bool = False) -> Floats:
    fleet, figures = recording.scenario.fleet, assess_vehicles(recording)
    slots = fleet.slots
    lacking_kwh = np.maximum(
        figures.short * (figures.unmet_kwh - figures.unreachable_kwh),
        figures.stranded * figures.stranded_kwh,
    )
    level_kwh = np.minimum(fleet.sessions.keep_kwh, fleet.sessions.wanted_kwh)
    lacking_kwh = np.maximum(lacking_kwh, drains * (level_kwh - figures.departure_kwh))
    unused_kw = (slots.charge_kw - recording.vehicle_kw).clip(0)
    unused_kwh = per_session(fleet, unused_kw) * fleet.step_hours
    lacking_kwh = fleet.sessions.plug_kw(lacking_kwh, 1.0, np.arange(len(lacking_kwh)))
    return np.asarray(unused_kw * (lacking_kwh / unused_kwh.clip(1e-9)).clip(0, 1)[slots.session])


def undimmed(recording: Recording) -> tuple[Ints, Floats, Floats]:
    """Return a step in which dimming held back each driver who lacks energy: the one with least.

    Also returns the kW withheld at each bus in these steps, from everybody and from those drivers.
    """
    scenario, power_kw = recording.scenario, recording.vehicle_kw
    slots, shape = scenario.fleet.slots, (scenario.clock.steps, scenario.network.bus_count)
    assert scenario.dimming is not None
    # A charger below the floor was not dimmed: its plan asked for no more.
    is_dimmed = np.isclose(power_kw, scenario.dimming.floor_kw * slots.share)
    is_dimmed &= recording.dimmed_hours[slots.session] > 0
    withheld_kw = is_dimmed * (slots.charge_kw - power_kw).clip(0)
    is_short = (_vehicles_kw(recording) > 0) & (withheld_kw > 0)
    total_kw = np.bincount(slots.step, withheld_kw, shape[0])
    rows = np.flatnonzero(is_short)[np.argsort(total_kw[slots.step[is_short]], kind="stable")]
    steps = np.unique(slots.step[rows[np.unique(slots.session[rows], return_index=True)[1]]])
    place = slots.step, scenario.fleet.sessions.bus[slots.session]
    tables = (sparse.csr_array((kw, place), shape) for kw in (withheld_kw, withheld_kw * is_short))
    everybody_kw, short_kw = (table[steps].toarray() for table in tables)
    return steps, everybody_kw, short_kw
