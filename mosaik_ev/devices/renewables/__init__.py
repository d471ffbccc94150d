"""PV and wind plants."""

from mosaik_ev.devices.renewables.kind import Renewables

__all__ = ["Renewables"]
