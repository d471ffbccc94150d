"""The whole Pyomo model, made small by pooling the vehicles that it cannot tell apart.

A *pool* is the vehicles with the same bus, station, fleet and priority. The model sees it as one
session. Its power is a mix of plans that compiled code makes, battery by battery, at the model's
dual prices. This is column generation (Dantzig and Wolfe, 1960).
"""
