"""The end of a run that begins from measured states, which is that of the whole scenario."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from mosaik_ev.devices.loads.profiles import Profiles
from mosaik_ev.scenario.cut_sessions import Cuts
from mosaik_ev.scenario.model import Scenario

_OF_THE_END = ("target_kwh", "deferred_kwh", "keep_kwh", "declared_departure_h")


def ending_as_whole(
    rest: Scenario,
    foreign: Profiles | None,
    with_ends: Callable[[Scenario, Profiles | None], Scenario],
) -> Scenario:
    """Change the sessions of `rest` as `with_ends` changes the end of the whole scenario.

    Both have the same rows. The first value of a `foreign` load stands for the steps before it.
    """
    if not Cuts.of(rest).at_end.any():
        return rest
    whole = rest.whole
    if foreign is not None:
        foreign = foreign.at_steps(np.arange(-rest.steps_before, rest.clock.steps).clip(0))
    loaded, whole = whole.fleet.sessions, with_ends(whole, foreign)
    ended = whole.fleet.sessions
    sessions, is_left = rest.fleet.sessions, rest.fleet.slots.count > 0
    changes = {name: getattr(ended, name) - getattr(loaded, name) for name in _OF_THE_END}
    columns = {name: getattr(sessions, name) + by * is_left for name, by in changes.items()}
    fleet = replace(rest.fleet, sessions=replace(sessions, **columns))
    return replace(rest, fleet=fleet, resumes=whole)
