"""What the tables of devices share: a name, and the bus or buses at which they stand."""

import fnmatch
import math
from collections.abc import Mapping
from typing import Annotated, Any, ClassVar, Self

import numpy as np
from pydantic import Discriminator, Field, Tag, model_validator

from mosaik_ev.core.arrays import Bools, Ints
from mosaik_ev.core.distributions import Chance
from mosaik_ev.core.errors import InputError
from mosaik_ev.core.listing import listed
from mosaik_ev.devices.inputs import Inputs, collecting
from mosaik_ev.io.keys import Key
from mosaik_ev.io.schema import (
    Count,
    Element,
    Name,
    Share,
    Table,
)

MAX_COUNT = 100_000


class PlacementTable(Table):
    """A placement chooses among the buses that have loads. Write it inline, as in `buses = { share
    = 0.5 }`. Two tables with the same placement equip the same buses first.
    """

    name: Name | None = Field(
        None,
        description="Use only loads whose name or bus name matches this pattern. `*` stands for "
        "any text.",
    )
    profile: Name | None = Field(
        None,
        description='Use only loads whose SimBench profile matches this pattern, such as "H0*".',
    )
    share: Share = Field(1.0, gt=0, description="Use a random share of those buses.")
    even: bool = Field(False, description="Whether to take the buses in turn instead of at random.")


ALL_LOAD_BUSES = PlacementTable.model_construct()


def _list_or_table(value: Any) -> str:
    return "<placement>" if isinstance(value, dict | PlacementTable) else "<list>"


Buses = Annotated[
    Annotated[list[Element], Field(min_length=1), Tag("<list>")]
    | Annotated[PlacementTable, Tag("<placement>")],
    Discriminator(_list_or_table),
]


class Device(Table):
    # A user is warned of these keys where they have no effect.
    needs: ClassVar[Mapping[str, tuple[str, ...]]] = {}  # each acts only with one of some others
    rule_keys: ClassVar[tuple[str, ...]] = ()  # only the kind's rule reads them, and no optimiser

    name: Name | None = Field(None, description="Its name in results and in `--set`.")
    bus: Element | None = Field(
        None,
        description="Its bus, as a pandapower index or a bus name. It is not needed without a "
        "network.",
    )

    def island_keys(self) -> Mapping[str, str]:
        """Return the keys that have no effect without an outage, each with the reason."""
        return {}


class Several(Device):
    """A table that may stand for many like devices. They are named `name-1`, `name-2` and so on."""

    buses: Buses | None = Field(
        None, description="Instead of `bus`, a list of buses or a placement."
    )
    count: Count | None = Field(
        None,
        gt=0,
        le=MAX_COUNT,
        description="The number of such devices. The default is one at each bus.",
    )

    @model_validator(mode="after")
    def _check_place(self) -> Self:
        if self.buses is not None:
            self.refuse(["bus"], "with buses")
        return self


def placed(table: Device, key: tuple[str, int], inputs: Inputs) -> list[dict[str, Any]]:
    """Return the `name` and `bus` of each device that a table stands for.

    No bus gets a second device before each has one. The order of the buses depends only on the
    scenario's seed, so tables with the same `buses` and `count` equip the same buses.
    """
    name = name_of(table.name, *key)
    if not (isinstance(table, Several) and table.given("buses", "count")):
        return [{"name": name, "bus": inputs.bus(table.bus, (*key, "bus"))}]
    buses, choices = table.buses or ALL_LOAD_BUSES, np.zeros(1, dtype=np.int64)
    with collecting(inputs.problems, *key, "buses"):
        chance = Chance(inputs.seed, "placement")
        if table.bus is not None:
            choices = np.array([inputs.bus(table.bus, (*key, "bus"))])
        else:
            choices = bus_choices(buses, (*key, "buses"), inputs, chance, "buses")
        if isinstance(buses, PlacementTable) and buses.even:
            choices = np.sort(choices)
    bus = np.resize(choices, table.count or len(choices)).tolist()
    return [{"name": f"{name}-{number}", "bus": at} for number, at in enumerate(bus, start=1)]


def most_placed(table: Device, load_buses: int) -> int:
    """Return how many devices a table can stand for, on a network with so many load buses."""
    if not isinstance(table, Several) or table.buses is None:
        return getattr(table, "count", None) or 1
    return table.count or (len(table.buses) if isinstance(table.buses, list) else load_buses)


def bus_choices(
    buses: list[int | str] | PlacementTable, key: Key, inputs: Inputs, chance: Chance, topic: str
) -> Ints:
    """Return the buses that a list names, or that a table picks in a seeded order.

    A larger share keeps the buses of a smaller one.
    """
    if isinstance(buses, list):
        return np.array([inputs.bus(bus, key) for bus in buses])
    matching = _load_buses(buses, inputs)
    order = np.argsort(chance.uniform(f"{topic} share", len(matching)))
    return matching[order[: max(1, int(buses.share * len(matching) + 0.5))]]


def _load_buses(table: PlacementTable, inputs: Inputs) -> Ints:
    network, own = inputs.network, inputs.network.own
    if network.is_single_bus:
        if table.model_fields_set:
            raise InputError("buses has no effect without grid.network")
        return np.zeros(1, dtype=np.int64)

    def matches(texts: Any, pattern: str) -> Bools:
        literal = pattern.lower().replace("[", "[[]")
        return np.array([fnmatch.fnmatchcase(text.lower(), literal) for text in texts], dtype=bool)

    keep = own.is_load & network.supplied[own.bus]
    if not keep.any():
        raise InputError(f"{network.name} has no loads to place devices at; give bus or buses")
    for what, pattern, texts in (
        ("name", table.name, (own.name, network.bus_names[own.bus])),
        ("profile", table.profile, (own.profile,)),
    ):
        found = keep & np.any([matches(column, pattern or "*") for column in texts], axis=0)
        if not found.any():
            known = sorted({text for column in texts for text in column[keep] if text})
            some = f"some are {listed(known)}" if known else "its loads have none"
            raise InputError(f"no load of {network.name} has the {what} {pattern!r}; {some}")
        keep = found
    return np.unique(own.bus[keep])


def name_of(name: str | None, table: str, index: int) -> str:
    return name or f"{table}{index + 1}"


def kvar_per_kw(power_factor: float) -> float:
    return math.tan(math.acos(power_factor))
