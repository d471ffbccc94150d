"""The entities that `add_scenario` offers, with errors that say what their keys are."""

from collections.abc import Iterable, Mapping
from typing import Any, NoReturn, TypeVar

from mosaik_ev.core.listing import listed
from mosaik_ev.grid.network import Network

Entity = Any
Key = TypeVar("Key")


class _Entities(dict[Key, Entity]):
    def __init__(self, entities: Mapping[Key, Entity], remedy: str) -> None:
        super().__init__(entities)
        self._remedy = remedy

    def __missing__(self, key: object) -> NoReturn:
        raise KeyError(f"There is no entity {key!r}. {self._remedy}")


def buses_among(entities: Iterable[Entity], network: Network) -> Mapping[int, Entity]:
    """Return the buses by pandapower index."""
    buses = {int(e.eid.removeprefix("Bus-")): e for e in entities if e.eid.startswith("Bus-")}
    labels = listed(map(network.bus_label, range(network.whole.bus_count)))
    return _Entities(buses, f"Give the pandapower index of a bus, as an integer: {labels}.")


def vehicles_of(root: Entity, needs: str) -> Mapping[str, Entity]:
    """Return a root entity's vehicles by name. `needs` is the argument that creates them."""
    children = [] if root is None else root.children
    named = {e.eid.removeprefix("Vehicle-"): e for e in children if e.type == "Vehicle"}
    remedy = f"Name a vehicle: {listed(named)}." if named else f"Give add_scenario {needs}."
    return _Entities(named, remedy)
