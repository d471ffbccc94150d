"""The whole Pyomo model, made small by pooling the vehicles that it cannot tell apart.

A *pool* is the vehicles with the same bus, station, fleet and priority. The model sees it as one
session. Its power is a mix of plans that compiled code makes, battery by battery, at the model's
dual prices. This is column generation (Dantzig and Wolfe, 1960).

The bound lets chargers run at any power, and charge and discharge at once. So the gap of a good
plan can stay open with long steps, or where losses are of use. The general path starts over if no
rounded plan keeps the limits or the time runs out, and below `LARGE_SLOTS` if the gap stays open.

The search has four steps.

1. The model chooses each pool's power as a mix of known plans.
2. At the model's dual prices, dynamic programming finds each battery's optimum. That gives new
   plans and a lower bound.
3. Generators are committed by rounding, or by branch and bound if rounding misses the gap.
4. Chargers with a minimum power are rounded in turn, and the plan is checked by AC power flow.
   Steps that rounding leaves below a binding limit are refilled. Under shortage, power that no
   longer fits is taken from the drivers who are least short.

On a single bus, with V2G, and wherever supply is scarce, ADMM on a relaxation supplies the first
plans and prices. For the losses or a variance, `descent` improves one plan instead of step 1, for
as long as that closes the gap.
"""
