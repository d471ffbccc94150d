"""Studies: analyses that need many runs of a scenario."""
