"""A recording with everything that follows from it. The summary and the tables read this."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from mosaik_ev.core.arrays import Bools, Floats, Texts
from mosaik_ev.results.assets.batteries import vehicle_ageing
from mosaik_ev.results.assets.transformers import assess_transformers
from mosaik_ev.results.assets.voltage_quality import VoltageQuality
from mosaik_ev.results.costs import Costs, count_costs
from mosaik_ev.results.headline import NEGLIGIBLE_KWH
from mosaik_ev.results.network import NetworkFigures, assess_network
from mosaik_ev.results.phases import PhaseFigures, assess_phases
from mosaik_ev.results.reasons import shortfall_reasons
from mosaik_ev.results.recording import Recording
from mosaik_ev.results.reserve import Reserve, assess_reserve
from mosaik_ev.results.units import UnitHistory
from mosaik_ev.results.vehicles import VehicleFigures, assess_vehicles
from mosaik_ev.results.violations import list_violations


@dataclass(frozen=True, eq=False)
class Assessment:
    recording: Recording
    network: NetworkFigures
    vehicles: VehicleFigures
    units: UnitHistory
    costs: Costs
    reserve: Reserve
    phases: PhaseFigures | None = None

    @classmethod
    def of(cls, recording: Recording) -> "Assessment":
        vehicles, units = assess_vehicles(recording), UnitHistory.of(recording)
        costs, reserve = count_costs(recording, units), assess_reserve(recording, vehicles, units)
        network = assess_network(recording)
        phases = assess_phases(recording) if recording.scenario.network.per_phase else None
        return cls(recording, network, vehicles, units, costs, reserve, phases)

    @cached_property
    def violations(self) -> pd.DataFrame:
        return list_violations(self.recording, self.network, self.reserve)

    @cached_property
    def voltage_quality(self) -> VoltageQuality:
        return VoltageQuality.of(self.recording)

    @cached_property
    def transformers(self) -> list[dict[str, Any]]:
        return assess_transformers(self.recording)

    @cached_property
    def vehicle_ageing(self) -> dict[str, Floats]:
        return vehicle_ageing(self.recording)

    @cached_property
    def reasons(self) -> Texts:
        return shortfall_reasons(self.recording, self.vehicles)

    @property
    def lost_kw(self) -> Floats:
        return self.recording.lost_ordinary_kw + self.recording.lost_critical_kw

    @property
    def loses_load(self) -> Bools:
        return self.lost_kw * self.recording.scenario.clock.step_hours >= NEGLIGIBLE_KWH

    @property
    def net_load_kw(self) -> Floats:
        """The net load, whose peak, range and variance the objectives minimise."""
        recording = self.recording
        flexible_kw = self.vehicles.net_kw + self.units.shifted_kw
        return np.asarray(recording.scenario.base_net_load_kw + recording.foreign_kw + flexible_kw)
