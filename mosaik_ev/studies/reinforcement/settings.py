"""The [reinforce] table."""

from typing import Any, Literal, Self, get_args

from pydantic import Field, model_validator

from mosaik_ev.io.schema import Amount, Count, Name, Positive, Share, Table
from mosaik_ev.studies.networks import NetworksSettings
from mosaik_ev.studies.settings import distinct

MeasureKind = Literal["cable", "transformer", "regulated_transformer", "tap", "volt_var"]


class LineTable(Table):
    """A cable that may be laid."""

    std_type: Name = Field(description="A standard type of the network, or of pandapower.")
    cost_per_km: Amount = Field(description="Of each cable, with its trench.")
    vn_kv: Positive | None = Field(
        None, description="The voltage level that it is for. By default that of its type."
    )


class TransformerTable(Table):
    """A two-winding transformer that may be installed."""

    std_type: Name = Field(description="A standard type of the network, or of pandapower.")
    cost: Amount = Field(description="Of each, installed.")
    regulated: bool = Field(False, description="Whether it has an on-load tap changer.")


class ReinforceSettings(NetworksSettings):
    line: list[LineTable] = Field([], description="The cables. By default the built-in ones.")
    transformer: list[TransformerTable] = Field([], description="Likewise, the transformers.")
    area: Literal["rural", "urban"] = Field("rural", description="For the default cables' cost.")
    tap_cost: Amount = Field(500.0, description="Of changing one transformer's fixed tap.")
    volt_var_cost: Amount = Field(200.0, description="Of giving one inverter a volt-var curve.")
    measures: list[MeasureKind] = Field(
        list(get_args(MeasureKind)), description="The kinds of measure that may be taken."
    )
    max_parallel: Count = Field(
        4, ge=1, le=10, description="The most new cables or transformers in one place."
    )
    stages: dict[Name, dict[str, Any]] = Field(
        {}, description="Growth stages in their order, each with its changed scenario keys."
    )
    discount_rate: Share = Field(0.05, description="Per year, for the annuity.")
    lifetime_years: Positive = Field(40.0, description="For the annuity.")
    max_trials: Count = Field(
        30, ge=2, le=10_000, description="The most sets of measures that one search simulates."
    )

    @model_validator(mode="after")
    def _check(self) -> Self:
        distinct([(row.std_type, row.vn_kv) for row in self.line])
        distinct([(row.std_type, row.regulated) for row in self.transformer])
        if self.line:
            self.refuse(["area"], "with [[reinforce.line]]")
        return self
