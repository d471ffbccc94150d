"""The [plan] table."""

import math
from typing import Self

from pydantic import Field, model_validator

from mosaik_ev.devices.renewables.table import RenewableTable
from mosaik_ev.devices.storage.table import StorageTable
from mosaik_ev.io.schema import Amount, Count, Element, Name, Positive, Share, Table
from mosaik_ev.studies.settings import StudySettings, distinct

MAX_UNITS = 1_000_000


class CandidateTable(Table):
    """A type of unit that may be built."""

    name: Name = Field(description="Its name in plans.")
    renewable: RenewableTable | None = Field(
        None, description="One unit of PV or wind, with the keys of [[renewable]] but its bus."
    )
    storage: StorageTable | None = Field(
        None, description="Or one unit of storage, with the keys of [[storage]] but its bus."
    )
    buses: list[Element] | None = Field(
        None, min_length=1, description="Where it may stand. By default at any supplied bus."
    )
    max_units: Count = Field(ge=1, le=MAX_UNITS, description="The most units at one bus.")
    investment_per_unit: Amount = Field(description="Paid off as an annuity over its lifetime.")
    installation_per_unit: Amount = Field(0.0, description="Spread evenly over its lifetime.")
    maintenance_per_kwh: Amount = Field(
        0.0, description="Per kWh generated, or per kWh that storage charges or discharges."
    )
    lifetime_years: Positive | None = Field(None, description="By default that of [plan].")

    @model_validator(mode="after")
    def _check(self) -> Self:
        unit = getattr(self, self.one_of("renewable", "storage"))
        unit.refuse(
            ["name", "bus", "buses", "count"], "on a candidate, which the plan names and places"
        )
        if self.renewable is not None and self.renewable.rated_kw is None:
            raise ValueError("describe one renewable unit by rated_kw and a profile")
        return self

    @property
    def kind(self) -> str:
        return "storage" if self.renewable is None else "renewable"

    @property
    def rated_kw(self) -> float:
        """The rating of one unit. That of a storage unit is its discharge power."""
        if self.storage is None:
            return (self.renewable and self.renewable.rated_kw) or 0.0
        discharge_kw = self.storage.max_discharge_kw
        return self.storage.max_charge_kw if discharge_kw is None else discharge_kw

    @property
    def capacity_kwh(self) -> float:
        return math.nan if self.storage is None else self.storage.capacity_kwh


class SiteTable(Table):
    """Some units of one candidate at one bus."""

    candidate: Name = Field(description="The candidate's name.")
    bus: Element | None = Field(None, description="Not needed without a network.")
    units: Count = Field(ge=1, le=MAX_UNITS, description="How many.")


class PlanSettings(StudySettings):
    candidate: list[CandidateTable] = Field(min_length=1, description="What may be built.")
    given_plans: dict[Name, list[SiteTable]] = Field(
        {}, description="Named plans of your own, which are scored beside the chosen one."
    )
    search: bool = Field(True, description="If false, the choice is among the given plans.")
    max_sites: Count = Field(
        6, ge=1, le=200, description="The most pairs of candidate and bus in one plan."
    )
    population: Count = Field(100, ge=4, le=10_000, description="Of NSGA-II.")
    generations: Count = Field(100, ge=1, le=100_000, description="Of NSGA-II.")
    crossover_probability: Share = Field(0.9, description="That two parents exchange sites.")
    mutation_probability: Share | None = Field(
        None, description="For each gene. By default one gene of a plan changes, on average."
    )
    weights: tuple[Amount, Amount, Amount] = Field(
        (1.0, 1.0, 1.0), description="Of cost, lost load and variance, in the fuzzy choice."
    )
    discount_rate: Share = Field(0.08, description="Per year.")
    lifetime_years: Positive = Field(20.0, description="Of candidates that state none.")
    rated_kw: Positive | None = Field(
        None, description="The worst lost load is a share of this. By default the peak load."
    )
    island_hours: Positive | None = Field(
        None, description="How long the island from each step lasts. By default one step."
    )
    islands_per_day: Amount = Field(
        1.0, description="How many islands to expect, for the cost of the vehicles' support."
    )
    pay_for_discharge: bool = Field(
        True, description="Whether the owners' revenue from discharging is a cost of the plan."
    )
    value_stored_energy: bool = Field(
        True,
        description="Charge for the energy that storage loses over the horizon, or credit a gain.",
    )

    @model_validator(mode="after")
    def _check(self) -> Self:
        names = distinct([candidate.name for candidate in self.candidate])
        for plan, sites in self.given_plans.items():
            if plan == "chosen":
                raise ValueError('"chosen" is the name of the plan that the study picks')
            if unknown := [site.candidate for site in sites if site.candidate not in names]:
                raise ValueError(f"{plan}: {unknown[0]!r} is none of {', '.join(names)}")
        if not self.search and not self.given_plans:
            raise ValueError("with search = false, there must be given plans to score")
        if not any(self.weights):
            raise ValueError("at least one weight must be above 0")
        return self
