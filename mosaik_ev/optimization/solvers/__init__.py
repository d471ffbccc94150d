"""From a Pyomo model to sparse matrices, and from there to HiGHS or Clarabel."""
