"""From a planning problem to a plan: the Pyomo model, its solvers, and the decomposition."""
