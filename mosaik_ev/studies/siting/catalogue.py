"""What may be built: each candidate's unit as a device, its price, and plans made of them."""

import math
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mosaik_ev.control.strategies import STRATEGIES
from mosaik_ev.core.arrays import Floats, Ints
from mosaik_ev.core.errors import InputError
from mosaik_ev.scenario.loading import vary
from mosaik_ev.scenario.model import Scenario
from mosaik_ev.studies.cases import checked
from mosaik_ev.studies.settings import read_settings, written_table
from mosaik_ev.studies.siting.settings import CandidateTable, PlanSettings

YEAR_HOURS = 8760

Site = tuple[int, int, int]  # a candidate, a bus position, and how many units
Layout = tuple[Site, ...]  # one plan: sorted, with no pair of candidate and bus twice

_SCALED = {
    "renewable": ("rated_kw", "rated_kva"),
    "storage": (
        "capacity_kwh",
        "max_charge_kw",
        "max_discharge_kw",
        "ramp_kw_per_hour",
        "rated_kva",
    ),
}


def layout_of(sites: Iterable[Sequence[int]]) -> Layout:
    units: Counter[tuple[int, int]] = Counter()
    for candidate, bus, count in sites:
        units[candidate, bus] += count
    return tuple((*place, count) for place, count in sorted(units.items()) if count)


def annuity(rate: float, years: float) -> float:
    """The capital recovery factor, r (1 + r)^n / ((1 + r)^n - 1)."""
    return float(rate / -np.expm1(-years * np.log1p(rate))) if rate else 1 / years


@dataclass(frozen=True, eq=False)
class Catalogue:
    scenario: Scenario  # as it is before anything is built
    settings: PlanSettings
    written: Mapping[str, Any]  # the table, as the user wrote it

    @classmethod
    def of(cls, scenario: Scenario, given: Mapping[str, Any]) -> "Catalogue":
        """Read the [plan] table, with `given` in place of its keys."""
        settings = read_settings(scenario, "plan", PlanSettings, given)
        if scenario.outages:
            raise InputError(
                "[plan] tries an island of its own from every step. Remove [[outage]]."
            )
        clock = scenario.clock
        steps = (settings.island_hours or clock.step_hours) / clock.step_hours
        if not math.isclose(steps, round(steps)):
            raise InputError(
                f"[plan] island_hours must be a whole number of steps of {clock.step_hours:g} h."
            )
        return cls(scenario, settings, written_table(scenario, "plan", given))

    @property
    def island_steps(self) -> int:
        return max(round((self.settings.island_hours or 0) / self.scenario.clock.step_hours), 1)

    @property
    def rated_kw(self) -> float:
        """The power that `worst_lost_load_share` is a share of."""
        scenario = self.scenario
        customers_kw = scenario.units.loads_left_alone_kw(scenario.clock.steps).sum(axis=1)
        peak_kw = float((scenario.loads.total_kw + customers_kw).max())
        return self.settings.rated_kw or (peak_kw if peak_kw > 0 else 1.0)

    @property
    def vehicles_follow_rules(self) -> bool:
        """Whether all strategies are rules, so that no optimiser plans around what is built."""
        names = self.scenario.strategy_names
        return all(name in STRATEGIES and STRATEGIES[name].is_rule for name in names)

    @property
    def candidates(self) -> list[CandidateTable]:
        return self.settings.candidate

    def buses(self, candidate: int) -> Ints:
        """Where the search may put a candidate."""
        table = self.candidates[candidate]
        if table.buses is None:
            return np.flatnonzero(self.scenario.network.supplied)
        where = f"candidate {table.name}"
        return np.array(list(dict.fromkeys(self._find_bus(bus, where) for bus in table.buses)))

    def given_plans(self) -> dict[str, Layout]:
        """Return the user's own plans, which are not bound by the limits of the search."""
        names = [candidate.name for candidate in self.candidates]
        return {
            plan: layout_of(
                (names.index(site.candidate), self._find_bus(site.bus, f"plan {plan}"), site.units)
                for site in sites
            )
            for plan, sites in self.settings.given_plans.items()
        }

    def with_one_of_each(self) -> Scenario:
        """The scenario with one unit of every candidate, which reads all of their files."""
        layout = tuple((c, int(self.buses(c)[0]), 1) for c in range(len(self.candidates)))
        return checked(self.scenario, self._additions(layout), "[[plan.candidate]]")

    def rows(self, key: str) -> dict[int, int]:
        """Return the row of each candidate of a kind among its units in `with_one_of_each()`."""
        own = self.scenario.units.rows[key]
        of_kind = [c for c, candidate in enumerate(self.candidates) if candidate.kind == key]
        return {c: own.stop - own.start + place for place, c in enumerate(of_kind)}

    def built(self, layout: Layout) -> Scenario:
        return vary(self.scenario, self._additions(layout))

    def device_name(self, site: Site) -> str:
        candidate, bus, _ = site
        name, network = self.candidates[candidate].name, self.scenario.network
        return name if network.is_single_bus else f"{name} at bus {network.bus_index[bus]}"

    def describe(self, layout: Layout) -> str:
        return "; ".join(f"{site[2]} x {self.device_name(site)}" for site in layout) or "nothing"

    def capital_per_unit(self) -> tuple[Floats, Floats]:
        """Investment and installation, as each candidate's share for one horizon."""
        settings, years = self.settings, self.scenario.clock.hours / YEAR_HOURS
        lives = [(c, c.lifetime_years or settings.lifetime_years) for c in self.candidates]
        investment = [c.investment_per_unit * annuity(settings.discount_rate, n) for c, n in lives]
        installation = [c.installation_per_unit / n for c, n in lives]
        return years * np.array(investment), years * np.array(installation)

    def _additions(self, layout: Layout) -> dict[str, Any]:
        document, network = self.scenario.source.document, self.scenario.network
        tables: dict[str, list[Any]] = {}
        for site in layout:
            candidate, bus, count = site
            kind = self.candidates[candidate].kind
            unit = self.written["candidate"][candidate][kind]
            place = {} if network.is_single_bus else {"bus": int(network.bus_index[bus])}
            scaled = {key: unit[key] * count for key in _SCALED[kind] if key in unit}
            table = {"name": self.device_name(site), **place, **unit, **scaled}
            tables.setdefault(kind, list(document.get(kind, []))).append(table)
        return tables

    def _find_bus(self, bus: int | str | None, where: str) -> int:
        network = self.scenario.network
        if bus is None and network.is_single_bus:
            return 0
        if bus is None:
            raise InputError(f"[plan] {where}: every site on {network.name} needs a bus.")
        try:
            return network.find_bus(bus)
        except InputError as error:
            raise InputError(f"[plan] {where}: {error}") from None
