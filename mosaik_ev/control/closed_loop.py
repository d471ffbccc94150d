"""A dispatcher and the plant in a closed loop, without mosaik."""

from collections.abc import Iterator

from mosaik_ev.control.dispatcher import Dispatcher
from mosaik_ev.plant.plant import Outcome
from mosaik_ev.plant.signals import Setpoints
from mosaik_ev.plant.state import State
from mosaik_ev.plant.zones import topology_at
from mosaik_ev.scenario.model import Scenario


def closed_loop(
    dispatcher: Dispatcher, state: State, outages_of: Scenario | None = None
) -> Iterator[tuple[State, Outcome]]:
    """Simulate the steps from `state` to the end of the horizon, one at a time.

    The outages are those of the scenario `outages_of`, by default the dispatcher's own. Each step
    yields the state in which the next one begins, and its outcome.
    """
    scenario = outages_of or dispatcher.scenario
    for step in range(state.step, scenario.clock.steps):
        setpoints: Setpoints | None = dispatcher.decide(state, topology_at(scenario, step))
        while setpoints is not None:
            after, outcome = dispatcher.plant.step(state, setpoints)
            setpoints = dispatcher.correct(outcome.measurement)
        yield after, outcome
        state = after
