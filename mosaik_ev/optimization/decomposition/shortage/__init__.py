"""Sharing a shortage: which energy requirements are left unmet, and by how much."""
