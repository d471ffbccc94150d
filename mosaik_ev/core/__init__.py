"""Errors, array types and the time grid, which every other package uses."""
