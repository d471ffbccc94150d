"""Planning at stations that swap vehicles: choose the hand-over times, then plan within them."""

from mosaik_ev.optimization.swapping.search import solve

__all__ = ["solve"]
