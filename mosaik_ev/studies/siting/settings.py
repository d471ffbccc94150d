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
        None,
        description="One unit of PV or wind, with the keys of `[[renewable]]` except its name and "
        "place.",
    )
    storage: StorageTable | None = Field(
        None,
        description="Instead, one unit of storage, with the keys of `[[storage]]` except its name "
        "and place. Powers and capacity scale with the number of units, but "
        "`threshold_kw` and `cost_per_change` do not.",
    )
    buses: list[Element] | None = Field(
        None,
        min_length=1,
        description="The buses at which it may be built. The default is every supplied bus.",
    )
    max_units: Count = Field(
        ge=1, le=MAX_UNITS, description="The largest number of units at one bus."
    )
    investment_per_unit: Amount = Field(
        description="The investment, which is paid off as an annuity: r (1 + r)^n / ((1 + r)^n - "
        "1) of it per year, at the discount rate r over n years."
    )
    installation_per_unit: Amount = Field(
        0.0, description="The installation cost, which is spread evenly over the lifetime."
    )
    maintenance_per_kwh: Amount = Field(
        0.0, description="The cost per kWh that it generates, charges or discharges."
    )
    lifetime_years: Positive | None = Field(
        None, description="Its lifetime. The default is `plan.lifetime_years`."
    )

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
    """One site of a given plan: a number of units of one candidate at one bus."""

    candidate: Name = Field(description="The candidate's name.")
    bus: Element | None = Field(None, description="The bus. It is not needed without a network.")
    units: Count = Field(ge=1, le=MAX_UNITS, description="The number of units.")


class PlanSettings(StudySettings):
    candidate: list[CandidateTable] = Field(min_length=1, description="What may be built.")
    given_plans: dict[Name, list[SiteTable]] = Field(
        {},
        description="Named plans of your own, which are evaluated beside the chosen one. They "
        "need not respect `buses`, `max_units` or `max_sites`.",
    )
    search: bool = Field(
        True, description="Whether to search. If false, the study chooses among the given plans."
    )
    max_sites: Count = Field(
        6,
        ge=1,
        le=200,
        description="The largest number of sites in a plan. A site is one candidate at one bus.",
    )
    population: Count = Field(100, ge=4, le=10_000, description="The population size of NSGA-II.")
    generations: Count = Field(
        100,
        ge=1,
        le=100_000,
        description="The number of generations. A search that runs out of new plans ends early.",
    )
    crossover_probability: Share = Field(
        0.9, description="The probability that two parent plans exchange sites."
    )
    mutation_probability: Share | None = Field(
        None,
        description="The probability that a gene mutates. By default, one gene per plan does on "
        "average.",
    )
    weights: tuple[Amount, Amount, Amount] = Field(
        (1.0, 1.0, 1.0),
        description="The weights of cost, lost load and variance in the fuzzy choice.",
    )
    discount_rate: Share = Field(0.08, description="The annual discount rate.")
    lifetime_years: Positive = Field(
        20.0, description="The lifetime of candidates that state none."
    )
    rated_kw: Positive | None = Field(
        None,
        description="The power that `worst_lost_load_share` is a share of. The default is the "
        "peak load, including heat pumps.",
    )
    island_hours: Positive | None = Field(
        None,
        description="The length of the island that is tried from every step, unless the horizon "
        "ends first. The default is one step.",
    )
    islands_per_day: Amount = Field(
        1.0,
        description="The expected number of islands per day, for the cost of the vehicles' "
        "support.",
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
