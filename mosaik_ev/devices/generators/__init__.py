"""Dispatchable generating units."""

from mosaik_ev.devices.generators.kind import Generators

__all__ = ["Generators"]
