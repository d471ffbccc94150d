"""How a strategy gets a plan from the optimiser."""
