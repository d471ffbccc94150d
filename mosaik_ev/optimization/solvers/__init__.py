"""From a Pyomo model to sparse matrices, and from there to HiGHS or Clarabel.

- The network enters by cutting planes (Kelley, 1960). Each round solves the plan's AC power flow,
  and adds linearisations of the losses and the worst violations. Sequential quadratic programming
  helps where that converges slowly.
- Integers are rounded first, and then searched by outer approximation (Duran and Grossmann, 1986).
  A binary variable separates charging from discharging only where netting them would change the
  result.
- Each window of `rolling` starts from the previous basis and linearisation.
"""
