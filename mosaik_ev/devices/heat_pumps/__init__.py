"""Heat pumps, each with the heat demand of its building and an optional thermal storage."""

from mosaik_ev.devices.heat_pumps.kind import HeatPumps

__all__ = ["HeatPumps"]
