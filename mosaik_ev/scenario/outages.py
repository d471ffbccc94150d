"""Outages, from their tables."""

from mosaik_ev.core.errors import InputError
from mosaik_ev.devices.inputs import Inputs, collecting
from mosaik_ev.grid.network import Network
from mosaik_ev.grid.ties import feeds_idle_elements
from mosaik_ev.io.keys import dotted
from mosaik_ev.scenario.horizon import step_of, whole_steps
from mosaik_ev.scenario.model import Outage
from mosaik_ev.scenario.schema.devices import OutageTable


def make_outage(table: OutageTable, index: int, inputs: Inputs) -> Outage:
    key, clock = ("outage", index), inputs.clock
    first, count, opened = 0, 1, set()
    with collecting(inputs.problems, *key, "start"):
        first = step_of(table.start, clock)
    with collecting(inputs.problems, *key, "hours"):
        count = whole_steps(table.hours, clock.step_seconds)
    steps = range(max(first, 0), min(first + count, clock.steps))
    span = f"{clock.start:%Y-%m-%d %H:%M} to {clock.end:%Y-%m-%d %H:%M}"
    if not steps:
        inputs.refuse((*key, "start"), f"the outage lies outside the horizon, {span}")
    elif len(steps) < count:
        inputs.notes.warn(
            dotted(key),
            f"Only {len(steps) * clock.step_hours:g} of its {table.hours:g} h lie within the "
            f"horizon, {span}, so the rest is not simulated. Change [time] to cover it.",
        )
    for name in ("lines", "transformers", "switches"):
        for element in getattr(table, name):
            with collecting(inputs.problems, *key, name):
                opened.add(find_element(inputs.network, name, element))
    closed = set()
    for name in ("lines", "switches"):
        for element in getattr(table, f"close_{name}"):
            with collecting(inputs.problems, *key, f"close_{name}"):
                closed.add(find_element(inputs.network, name, element, is_closed=False))
    if closed and feeds_idle_elements(inputs.network, frozenset(closed)):
        inputs.refuse(
            key,
            f"it would connect loads or generators that {inputs.network.name} does not supply as "
            "it is saved. Take them out with grid.exclude, or save the network with them supplied",
        )
    return Outage(steps, frozenset(opened), table.announced, frozenset(closed))


def find_element(
    network: Network, kind: str, element: int | str, is_closed: bool = True
) -> tuple[str, int]:
    """Return the table and index of one of the "lines", "transformers" or "switches".

    Raises `InputError` if it is unknown, or is not saved as `is_closed` says.
    """
    if network.is_single_bus:
        raise InputError(f"a single bus has no {kind}; leave them out to lose the connection")
    if kind == "transformers":
        table, index = network.find_transformer(element)
    else:
        table = "line" if kind == "lines" else "switch"
        index = network.find_element(table, element)
    if network.net[table].at[index, "closed" if table == "switch" else "in_service"] != is_closed:
        state = "open" if is_closed else "closed" if table == "switch" else "in service"
        raise InputError(f"{table} {index} of {network.name} is {state} already")
    return table, index
