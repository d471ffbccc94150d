"""Lost load per bus, and each island's balance."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from mosaik_ev.core.arrays import Floats, Ints
from mosaik_ev.devices.registry import KINDS
from mosaik_ev.grid.topology import find_zones
from mosaik_ev.plant.zones import FLEET
from mosaik_ev.results.assessment import Assessment
from mosaik_ev.results.recording import Recording

_NO_LOSS_KW = 1e-9
_POWERS = (
    *("load_kw", "lost_load_kw", "lost_critical_kw", "ev_kw"),
    *(f"{kind.key}_kw" for kind in KINDS),
    *("feed_in_kw", "losses_kw"),
)


def lost_load(assessed: Assessment) -> Iterator[pd.DataFrame]:
    recording, network = assessed.recording, assessed.recording.scenario.network
    parts = [np.zeros((5, 0))]
    for step in np.flatnonzero(assessed.lost_kw > _NO_LOSS_KW).tolist():
        _, ordinary_kw, critical_kw, _ = network.per_whole_bus(recording.island_buses(step))
        lost_kw, zone = ordinary_kw + critical_kw, _zones(recording, step)
        at = np.flatnonzero(lost_kw > _NO_LOSS_KW)
        parts.append(np.array([np.full(len(at), step), at, zone[at], lost_kw[at], critical_kw[at]]))
    rows = np.hstack(parts)
    steps, bus, island = rows[:3].astype(np.int64)
    yield pd.DataFrame(
        {
            "time": recording.scenario.clock.times[steps],
            "bus": network.bus_index[bus],
            "bus_name": network.bus_names[bus],
            "island": island,
            "lost_load_kw": rows[3],
            "lost_critical_kw": rows[4],
        }
    )


def islands(assessed: Assessment) -> Iterator[pd.DataFrame]:
    recording, scenario = assessed.recording, assessed.recording.scenario
    names = {kind.label: list(kind.name) for kind in scenario.units.kinds}
    names[FLEET] = [terms.name for terms in scenario.fleets]
    steps, numbers, sizes, forming_units, powers = [], [], [], [], [np.zeros((len(_POWERS), 0))]
    for step, found in recording.islands.items():
        zone = _zones(recording, step)
        formed = {one.zone: names[one.kind][one.index] for one in found.forming_units}
        for number in range(1, zone.max() + 1):
            steps.append(step)
            numbers.append(number)
            sizes.append((zone[: scenario.network.whole.bus_count] == number).sum())
            forming_units.append(formed.get(number, ""))
        powers.append(_balances(assessed, step, zone)[:, 1:])
    yield pd.DataFrame(
        {
            "time": scenario.clock.times[steps],
            "island": np.array(numbers, dtype=np.int64),
            "buses": np.array(sizes, dtype=np.int64),
            "former": np.array(forming_units, dtype=object),
        }
        | dict(zip(_POWERS, np.hstack(powers), strict=True))
    )


def _zones(recording: Recording, step: int) -> Ints:
    return find_zones(recording.scenario.network, recording.topology_at(step))


def _balances(assessed: Assessment, step: int, zone: Ints) -> Floats:
    """Return one step's power balance, with a row for each of `_POWERS` and a column per zone."""
    recording, fleet = assessed.recording, assessed.recording.scenario.fleet
    asked_kw, ordinary_kw, critical_kw, feed_in_kw = recording.island_buses(step)
    every, slot = np.arange(len(zone)), fleet.slots_at(step)
    parts = (
        (every, asked_kw),
        (every, ordinary_kw + critical_kw),
        (every, critical_kw),
        (fleet.sessions.bus[fleet.slots.session[slot]], recording.vehicle_kw[slot]),
        *((own.kind.bus, own.after.power_kw[step]) for own in assessed.units.kinds),
        (every, feed_in_kw),
    )
    sums = [np.bincount(zone[bus].clip(min=0), power, zone.max() + 1) for bus, power in parts]
    return np.array([*sums, recording.islands[step].losses_kw], dtype=float)
