"""The inverters' reactive power in corrective redispatch, with one control variable per bus."""

from dataclasses import replace

import numpy as np

from mosaik_ev.control.redispatch.cheapest_moves import Margins
from mosaik_ev.control.redispatch.variables import Adjustment, ControlVariables
from mosaik_ev.control.step_context import StepContext
from mosaik_ev.core.arrays import Bools, Floats, Ints
from mosaik_ev.devices.inverter import shared_kvar
from mosaik_ev.grid.flows import Flows
from mosaik_ev.grid.inverters import spare_kvar
from mosaik_ev.grid.limits import Limits, power_tolerance_kw
from mosaik_ev.grid.power_flow import PowerFlow
from mosaik_ev.grid.topology import MAIN_GRID
from mosaik_ev.plant.signals import Measurement, Setpoints

_WEIGHT = 0.1  # per kvar; it uses no energy, so it comes before any change of active power
_LEAST_SPARE = 0.05  # of the rating; nearer to full power, the circle is too steep to linearise


class ReactiveControls:
    """The inverters among the control variables that `own` marks, whose kvar is dispatched."""

    def __init__(self, now: StepContext, controls: ControlVariables, own: Bools) -> None:
        units, fleet = now.plant.scenario.units, now.plant.scenario.fleet
        able = np.r_[units.dispatches_kvar, fleet.sessions.dispatches_kvar[now.session]]
        self._devices = np.r_[controls.units, controls.vehicles]
        self._rows = np.flatnonzero(able & own[self._devices])
        self._power, self._sign = self._devices[self._rows], controls.kw[self._devices[self._rows]]
        self._rated_kva = np.r_[units.rated_kva, fleet.rated_kva(now.slot)][self._rows]
        buses, self._group = np.unique(controls.bus[self._power], return_inverse=True)
        self.control: Ints = len(controls.bus) + np.arange(len(buses))
        self.most_kvar = self._per_bus(self._rated_kva)
        self.controls = replace(
            controls,
            bus=np.r_[controls.bus, buses],
            kw=np.r_[controls.kw, np.zeros(len(buses))],
            kvar=np.r_[controls.kvar, np.ones(len(buses))],
            reactive=self.control,
        )

    def delivered(self, setpoints: Setpoints, values: Floats) -> tuple[Floats, Floats]:
        """Return the kvar that each bus consumes beside `values`, and that of its units alone."""
        spare = self._spare_kvar(values)
        kvar = (
            np.nan_to_num(self._asked_kvar(setpoints)[self._rows]).clip(-spare, spare) * self._sign
        )
        return self._per_bus(kvar), self._per_bus(kvar * (self._rows < len(self.controls.units)))

    def adjustment(self, direction: int) -> Adjustment:
        return Adjustment(self.control, direction * self.most_kvar, _WEIGHT)

    def commanding(self, setpoints: Setpoints, values: Floats) -> Setpoints:
        if not len(self.control):
            return setpoints
        kvar = self._asked_kvar(setpoints)
        consumed_kvar = shared_kvar(values[self.control], self._group, self._spare_kvar(values))
        kvar[self._rows] = consumed_kvar * self._sign
        unit_kvar, vehicle_kvar = np.split(kvar, [len(self.controls.units)])
        return replace(setpoints, unit_kvar=unit_kvar, vehicle_kvar=vehicle_kvar)

    def excess_kvar(self, values: Floats) -> Floats:
        """Return, per bus, how far the reactive power is beyond the spare ratings."""
        return np.asarray(np.abs(values[self.control]) - self._per_bus(self._spare_kvar(values)))

    def slopes(self, values: Floats) -> Floats:
        """Return the slopes of that excess, as buses by control variables."""
        slopes = np.zeros((len(self.control), len(values)))
        spare = np.maximum(self._spare_kvar(values), _LEAST_SPARE * self._rated_kva).clip(1e-9)
        slopes[self._group, self._power] = values[self._power] / spare
        slopes[np.arange(len(slopes)), self.control] = np.sign(values[self.control])
        return slopes

    def _spare_kvar(self, values: Floats) -> Floats:
        return spare_kvar(self._rated_kva, values[self._power])

    def _per_bus(self, values: Floats) -> Floats:
        return np.bincount(self._group, values, len(self.control)).astype(float)

    def _asked_kvar(self, setpoints: Setpoints) -> Floats:
        kvar, count = np.full(len(self._devices), np.nan), len(self.controls.units)
        if setpoints.unit_kvar is not None:
            kvar[:count] = setpoints.unit_kvar
        if setpoints.vehicle_kvar is not None:
            kvar[count:] = setpoints.vehicle_kvar
        return kvar


class ReactiveMargins(Margins):
    """The connected network's limits, and then a row for the inverters' ratings at each bus."""

    def __init__(self, power_flow: PowerFlow, limits: Limits, reactive: ReactiveControls) -> None:
        super().__init__(power_flow, limits, reactive.controls, MAIN_GRID)
        self._reactive, self._first = reactive, len(self.tolerance)
        self.tolerance = np.r_[self.tolerance, power_tolerance_kw(reactive.most_kvar) / 10]
        self.is_convex = np.r_[self.is_convex, np.ones(len(reactive.control), dtype=bool)]

    def excess(self, flows: Flows, values: Floats) -> Floats:
        return np.concatenate([super().excess(flows, values), self._reactive.excess_kvar(values)])

    def measured_excess(self, measurement: Measurement) -> Floats:
        unmeasured = np.full(len(self._reactive.control), -np.inf)
        return np.concatenate([super().measured_excess(measurement), unmeasured])

    def shift(self, excess: Floats) -> None:
        super().shift(excess[: self._first])

    def slopes(self, flows: Flows, values: Floats, rows: Ints) -> tuple[Floats, Floats]:
        """Return the slopes of the sorted `rows` and of the exchange."""
        of_network, of_exchange = super().slopes(flows, values, rows[rows < self._first])
        of_ratings = self._reactive.slopes(values)[rows[rows >= self._first] - self._first]
        return np.vstack([of_network, of_ratings]), of_exchange
