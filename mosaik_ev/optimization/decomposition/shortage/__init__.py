"""Sharing a shortage: which energy requirements are left unmet, and by how much.

A driver who arrives with the target never leaves with less, and if all can be served, none is cut
to save money. The final top-up only adds power, so a driver who could be served
only by moving another's charging may stay short, within the gaps.
"""
