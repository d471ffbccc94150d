"""The inverters that can be given a volt-var curve."""

from collections.abc import Iterator

import numpy as np

from mosaik_ev.core.arrays import Floats
from mosaik_ev.scenario.model import Scenario
from mosaik_ev.studies.reinforcement.settings import ReinforceSettings
from mosaik_ev.studies.reinforcement.sites import Site


def absorbed_share(vm_pu: Floats) -> Floats:
    return np.interp(vm_pu, [0.93, 0.97, 1.03, 1.07], [-0.44, 0, 0, 0.44])


def inverter_sites(scenario: Scenario, settings: ReinforceSettings) -> Iterator[Site]:
    yield from ()
