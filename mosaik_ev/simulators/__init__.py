"""Thin mosaik adapters."""
