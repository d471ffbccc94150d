"""The whole Pyomo model, made small by pooling the vehicles that it cannot tell apart.

A *pool* is the vehicles with the same bus, station, fleet and priority. The model sees it as one
session. Its power is a mix of plans that compiled code makes, battery by battery, at the model's
dual prices. This is column generation (Dantzig and Wolfe, 1960).

The bound lets chargers run at any power, and charge and discharge at once. So the gap of a good
plan can stay open with long steps, or where losses are of use. The general path starts over if no
rounded plan keeps the limits or the time runs out, and below `LARGE_SLOTS` if the gap stays open.
"""
