"""The table [outages]: what fails, which ties may close, and the limits that hold meanwhile."""

from dataclasses import replace
from typing import Annotated, Literal

import numpy as np
from pydantic import AfterValidator, Field

from mosaik_ev.core.errors import InputError
from mosaik_ev.grid.limits import Limits
from mosaik_ev.io.schema import Positive, Voltage
from mosaik_ev.scenario.model import Scenario
from mosaik_ev.scenario.outages import find_element
from mosaik_ev.studies.settings import StudySettings, distinct

Failing = tuple[str, int] | None
"""The table and the index of an element that fails, or None for the connection."""

_Chosen = (
    Literal["each"] | Annotated[list[int | str], Field(min_length=1), AfterValidator(distinct)]
)
_TABLES = {"lines": ("line",), "transformers": ("trafo", "trafo3w")}


class OutagesSettings(StudySettings):
    hours: float | None = Field(
        None,
        gt=0,
        description="The length of each outage. The default is `dispatch.ride_through_hours`, or "
        "else 1.",
    )
    lines: _Chosen | None = Field(
        None,
        description='The lines that fail in turn: "each", or a list. By default, the grid '
        "connection fails.",
    )
    transformers: _Chosen | None = Field(
        None, description='The transformers that fail in turn: "each", or a list.'
    )
    every_hours: float | None = Field(
        None,
        gt=0,
        description="The time between the outages' starts. The default is one step. A study has "
        "at most 100,000 trials.",
    )
    hold_hours: float = Field(
        24.0,
        ge=0,
        description="The longest time for which supplying only critical load is tested. 0 skips "
        "this test.",
    )
    restore: bool = Field(
        False,
        description="Whether to close the open switches that resupply the most load within the "
        "limits.",
    )
    tie_lines: _Chosen | None = Field(
        None,
        description='The lines out of service that `restore` may also connect: "each", or a list.',
    )
    emergency_loading_percent: Positive | None = Field(
        None,
        description="The loading limit of every branch during an outage. The default is its usual "
        "limit.",
    )
    emergency_transformer_loading_percent: Positive | None = Field(
        None, description="The loading limit of transformers during an outage, if it differs."
    )
    emergency_vm_min_pu: Voltage | None = Field(
        None,
        description="The lowest voltage allowed during an outage. The default is the usual limit.",
    )
    emergency_vm_max_pu: Voltage | None = Field(
        None,
        description="The highest voltage allowed during an outage. The default is the usual limit.",
    )


def failing_elements(scenario: Scenario, settings: OutagesSettings) -> list[Failing]:
    """Return the elements that fail in turn: the lines, and then the transformers."""
    if settings.lines is not None or settings.transformers is not None:
        return [
            *_elements(scenario, "lines", "lines", settings.lines),
            *_elements(scenario, "transformers", "transformers", settings.transformers),
        ]
    if scenario.off_grid:
        raise InputError(
            'An off-grid scenario has no connection to lose. Set outages.lines = "each".'
        )
    if settings.restore:
        raise InputError(
            'No tie restores a lost connection. Set outages.lines = "each", or leave restore out.'
        )
    return [None]


def tie_lines(scenario: Scenario, settings: OutagesSettings) -> list[int]:
    """Return the indices of the lines out of service that may be closed."""
    if settings.tie_lines is not None and not settings.restore:
        raise InputError("outages.tie_lines has no effect without restore = true.")
    found = _elements(scenario, "tie_lines", "lines", settings.tie_lines, in_service=False)
    return [index for _, index in found]


def emergency_limits(scenario: Scenario, settings: OutagesSettings) -> Limits:
    """Return the limits that the network is checked against during an outage."""
    usual, network = scenario.limits, scenario.network
    percent = np.full(
        network.branch_count, settings.emergency_loading_percent or usual.max_loading_percent
    )
    if settings.emergency_transformer_loading_percent:
        is_transformer = np.isin(network.branch_tables, _TABLES["transformers"])
        percent[is_transformer] = settings.emergency_transformer_loading_percent
    low = np.full(len(usual.vm_min_pu), settings.emergency_vm_min_pu or usual.vm_min_pu)
    high = np.full(len(usual.vm_max_pu), settings.emergency_vm_max_pu or usual.vm_max_pu)
    if (low > high)[network.whole.supplied].any():
        raise InputError(
            "outages.emergency_vm_min_pu and emergency_vm_max_pu leave some bus no voltage. "
            "Widen the band."
        )
    return replace(usual, vm_min_pu=low, vm_max_pu=high, max_loading_percent=percent)


def _elements(
    scenario: Scenario, key: str, kind: str, chosen: _Chosen | None, in_service: bool = True
) -> list[tuple[str, int]]:
    if chosen is None:
        return []
    network = scenario.network
    every = [
        (table, int(index))
        for table in (() if network.is_single_bus else _TABLES[kind])
        for index in network.net[table].index[network.net[table].in_service == in_service]
    ]
    if not every:
        needed = kind if in_service else f"{kind} out of service"
        raise InputError(
            f"outages.{key} needs {needed}, and {network.name} has none. Leave it out."
        )
    if chosen == "each":
        return every
    return list(dict.fromkeys(find_element(network, kind, one, in_service) for one in chosen))
