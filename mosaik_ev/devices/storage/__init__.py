"""Stationary batteries."""

from mosaik_ev.devices.storage.kind import Storage

__all__ = ["Storage"]
