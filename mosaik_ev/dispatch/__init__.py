"""Strategies: rules, the optimisation model, solvers, decomposition, rolling control."""
