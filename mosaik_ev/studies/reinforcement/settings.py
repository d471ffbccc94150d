"""The [reinforce] table."""

from typing import Any, Literal, Self, get_args

from pydantic import Field, model_validator

from mosaik_ev.io.schema import Amount, Count, Name, Positive, Share, Table
from mosaik_ev.studies.networks import NetworksSettings
from mosaik_ev.studies.settings import distinct

MeasureKind = Literal["cable", "transformer", "regulated_transformer", "tap", "volt_var"]


class LineTable(Table):
    """A cable that may be laid. These tables replace the default cables, which also include a
    thicker line's own type.
    """

    std_type: Name = Field(description="A standard type of the network, or of pandapower.")
    cost_per_km: Amount = Field(description="The cost of each cable, including its trench.")
    vn_kv: Positive | None = Field(
        None, description="The voltage level that it is for. The default is that of its type."
    )


class TransformerTable(Table):
    """A two-winding transformer that may be installed. These tables replace the default
    transformers.

    It fits where both voltages are within 15% of its own. It takes over the rated voltages, vector
    group and fixed taps of the old transformer. A regulated one is set to 0.975, 1, 1.025 or 1.05
    pu.
    """

    std_type: Name = Field(description="A standard type of the network, or of pandapower.")
    cost: Amount = Field(description="The cost of each transformer, including installation.")
    regulated: bool = Field(False, description="Whether it has an on-load tap changer.")


class ReinforceSettings(NetworksSettings):
    """New equipment has the loading limit of the old, and no switches. If an `[[outage]]` operates
    a branch's switch, that branch is replaced, or gets more of its own type behind the same switch.
    """

    line: list[LineTable] = Field([], description="The cables. By default the built-in ones.")
    transformer: list[TransformerTable] = Field([], description="Likewise, the transformers.")
    area: Literal["rural", "urban"] = Field(
        "rural", description="The kind of area, which decides the default cost of cables."
    )
    tap_cost: Amount = Field(
        500.0,
        description="The cost of changing one transformer's fixed tap. Parallel transformers "
        "change together.",
    )
    volt_var_cost: Amount = Field(
        200.0,
        description="The cost of giving one inverter a volt-var curve. The measure covers all "
        "plants of a `[[renewable]]` table, or all static generators. An unrated "
        "inverter is rated at its power / 0.9.",
    )
    measures: list[MeasureKind] = Field(
        list(get_args(MeasureKind)), description="The kinds of measure that may be taken."
    )
    max_parallel: Count = Field(
        4, ge=1, le=10, description="The largest number of new cables or transformers in one place."
    )
    stages: dict[Name, dict[str, Any]] = Field(
        {}, description="Named growth stages in order of time, each with its changed scenario keys."
    )
    discount_rate: Share = Field(0.05, description="The annual discount rate, for the annuity.")
    lifetime_years: Positive = Field(
        40.0, description="The lifetime of the measures, for the annuity."
    )
    max_trials: Count = Field(
        30,
        ge=2,
        le=10_000,
        description="The largest number of sets of measures that one search simulates.",
    )

    @model_validator(mode="after")
    def _check(self) -> Self:
        distinct([(row.std_type, row.vn_kv) for row in self.line])
        distinct([(row.std_type, row.regulated) for row in self.transformer])
        if self.line:
            self.refuse(["area"], "with [[reinforce.line]]")
        return self
