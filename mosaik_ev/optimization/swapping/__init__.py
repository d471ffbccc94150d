"""Planning where vehicles give up their points: choose the hand-overs, then plan within them."""

from mosaik_ev.optimization.swapping.search import solve

__all__ = ["solve"]
