"""[[load]], and the loads that it stands for."""

from dataclasses import replace
from typing import Self

import numpy as np
from pydantic import Field, model_validator

from mosaik_ev.devices.inputs import Inputs
from mosaik_ev.devices.loads.profiles import Profiles
from mosaik_ev.devices.loads.standard import StandardLoad, standard_load_kw
from mosaik_ev.devices.placement import Several, kvar_per_kw, placed
from mosaik_ev.io.schema import Amount, Fraction, Share
from mosaik_ev.io.series import Kind, Series


class LoadTable(Several):
    """A load in addition to the network's own."""

    power_kw: Series | None = Field(None, description="The active power of the load.")
    standard: StandardLoad | None = Field(
        None,
        description="In place of `power_kw`, a BDEW standard profile: households (h0), "
        "businesses (g0-g6) or farms (l0-l2).",
    )
    annual_kwh: Amount | None = Field(
        None, description="The annual consumption, which scales the standard profile."
    )
    power_factor: Fraction = Field(1.0, description="Its lagging power factor.")
    critical_share: Share = Field(
        0.0, description="The share of the load that is critical, and is shed last."
    )

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.one_of("power_kw", "standard") == "power_kw":
            self.refuse(["annual_kwh"], "without standard")
        elif self.annual_kwh is None:
            raise ValueError("a standard profile needs annual_kwh")
        return self


def read_loads(tables: list[LoadTable], inputs: Inputs) -> Profiles:
    """Return the loads of all [[load]] tables. The loads of one table share its series."""
    if not tables:
        return Profiles.none(inputs.clock.steps)
    p_kw = np.column_stack(
        [
            standard_load_kw(load.standard, inputs, load.annual_kwh or 0.0)
            if load.standard
            else inputs.series(load.power_kw, Kind.POWER, ("load", index, "power_kw"))
            for index, load in enumerate(tables)
        ]
    )
    per_table = Profiles.of_series(
        [""] * len(tables),
        np.zeros(len(tables), dtype=np.int64),
        p_kw,
        p_kw * [kvar_per_kw(load.power_factor) for load in tables],
        np.array([load.critical_share for load in tables]),
    )
    places = [placed(load, ("load", index), inputs) for index, load in enumerate(tables)]
    table = np.repeat(np.arange(len(tables)), [len(own) for own in places])
    return replace(
        per_table.select(table),
        name=np.array([load["name"] for own in places for load in own], dtype=object),
        bus=np.array([load["bus"] for own in places for load in own], dtype=np.int64),
    )
