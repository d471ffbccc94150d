"""Among plans of equal cost, prefer those in which each vehicle charges without a pause."""

from mosaik_ev.optimization.unbroken.equal_plans import unbroken

__all__ = ["unbroken"]
