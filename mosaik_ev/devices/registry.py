"""The kinds of stationary device, in the order in which results list them."""

from typing import Any

from mosaik_ev.devices.generators import Generators
from mosaik_ev.devices.heat_pumps import HeatPumps
from mosaik_ev.devices.interface import Kind
from mosaik_ev.devices.renewables import Renewables
from mosaik_ev.devices.storage import Storage

KINDS: tuple[type[Kind[Any]], ...] = (Generators, Storage, Renewables, HeatPumps)

SERVICES = tuple(kind.service for kind in KINDS if kind.service)
"""Each has the figure `<service>_unmet_kwh` and the failure `unmet_<service>`."""
