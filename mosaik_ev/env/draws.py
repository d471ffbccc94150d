"""A scenario's fleet drawn from other seeds, and each vehicle's fixed place in the spaces."""

from dataclasses import dataclass, replace

import numpy as np

from mosaik_ev.core.arrays import Ints
from mosaik_ev.core.errors import InputError
from mosaik_ev.core.fingerprint import fingerprint
from mosaik_ev.scenario.cut_energies import without_run_in
from mosaik_ev.scenario.loading import fleet_drawer, with_fleet
from mosaik_ev.scenario.model import Scenario
from mosaik_ev.scenario.neutral_ends import from_quiet_hour

_TRIAL_SEEDS = 4  # tell whether the seed moves a logged fleet, such as its buses


@dataclass(frozen=True, eq=False)
class Draw:
    scenario: Scenario
    place: Ints  # per session; one past the last place if its fleet has a strategy of its own


class Draws:
    """Draws the fleet, and the errors of forecasts. The network and its other devices remain."""

    def __init__(self, scenario: Scenario) -> None:
        if scenario.clock.cyclic:
            raise InputError(
                "An episode cannot be cyclic, because its start would depend on the policy's later "
                "actions. Set time.cyclic = false."
            )
        cause = "An episode cannot run its policy on the day before."
        self.scenario = scenario = from_quiet_hour(scenario, cause)
        tables = scenario.source.document.get("fleet", [])
        generated = {
            index: int(table["generate"]["vehicles"])
            for index, table in enumerate(tables)
            if table.get("generate")
        }
        sessions, keys = scenario.fleet.sessions, []
        for index, terms in enumerate(scenario.fleets):
            own = (sessions.fleet == index) & (scenario.fleet.slots.count > 0)
            names = list(dict.fromkeys(sessions.vehicle[own]))
            if index in generated:
                names = [f"{terms.name}-{number + 1}" for number in range(generated[index])]
            keys += [(index, name) for name in names if terms.strategy is None]
        if not keys:
            raise InputError(
                "The environment has no vehicle to control. It needs a [[fleet]] with sessions in "
                "the horizon, and with no `strategy` of its own."
            )
        self.vehicles = tuple(str(name) for _, name in keys)
        self._places = {key: at for at, key in enumerate(keys)}
        self._fixed = self._with_places(scenario)
        self._fleet_of = fleet_drawer(scenario)
        trials = (fingerprint(self._fleet_of(seed).sessions) for seed in range(_TRIAL_SEEDS))
        is_measured = "measured" in scenario.source.document  # the readings are of this one draw
        self.is_random = not is_measured and (bool(generated) or len(set(trials)) > 1)

    def draw(self, random: np.random.Generator) -> Draw:
        seed, scenario = int(random.integers(2**31)), self.scenario
        if not self.is_random:
            return Draw(replace(self._fixed.scenario, seed=seed), self._fixed.place)
        source = replace(scenario.source, document={**scenario.source.document, "seed": seed})
        scenario = replace(scenario, seed=seed, source=source)
        return self._with_places(with_fleet(scenario, self._fleet_of(seed)))

    def _with_places(self, scenario: Scenario) -> Draw:
        sessions, count = scenario.fleet.sessions, len(self._places)
        keys = zip(sessions.fleet.tolist(), sessions.vehicle, strict=True)
        place = np.array([self._places.get(key, count) for key in keys], dtype=np.int64)
        return Draw(without_run_in(scenario, defers=place < count), place)
