"""The profiles that a network holds in pandapower's `ConstControl` or `DERController`."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from mosaik_ev.core.arrays import Floats
from mosaik_ev.core.errors import InputError
from mosaik_ev.grid.network import Network, in_service

SUPPORTED = {
    "load": ("p_mw", "q_mvar", "scaling"),
    "sgen": ("p_mw", "q_mvar", "scaling"),
    "storage": ("p_mw", "q_mvar", "scaling"),
    "gen": ("p_mw", "scaling"),
}
REMEDY = "Take the controller out of service, or set own_profiles = false to use the saved powers"


def is_pandapowers(controller: Any, name: str) -> bool:
    """Whether a controller is of this very class. A subclass may do anything."""
    from pandapower import control

    return type(controller) is getattr(control, name)


def has_power_profile(controller: Any) -> bool:
    """Whether it is a `DERController` that brings its elements' active power."""
    if not is_pandapowers(controller, "DERController"):
        return False
    return controller.data_source is not None and controller.p_profile is not None


def profile_controllers(net: Any) -> dict[int, Any]:
    """Return, by index, each controller in service that holds a profile."""
    rows = in_service(net.controller)
    return {
        index: one
        for index, one in rows.object.items()
        if has_power_profile(one)
        or (is_pandapowers(one, "ConstControl") and getattr(one, "data_source", None) is not None)
    }


def saved_series(network: Network) -> Iterator[tuple[str, str, str, list[int], Any, Floats]]:
    """Yield each controller's label, table, column and elements, and its rows' labels and values.

    The values are rows by elements. Raises `InputError` for a profile that cannot be followed.
    """
    from pandapower.timeseries import DFData

    for index, controller in profile_controllers(network.net).items():
        label = f"controller {index} of {network.name}"
        table, column = controller.element, controller.variable
        if column not in SUPPORTED.get(table, ()):
            raise InputError(
                f"{label} holds a profile for {table}.{column}, but only the power and scaling of "
                f"loads, sgens, gens and storages can follow one. {REMEDY}"
            )
        if type(controller.data_source) is not DFData:
            raise InputError(f"{label} has a data source other than DFData. {REMEDY}")
        elements, frame = np.atleast_1d(controller.element_index), controller.data_source.df
        name, scale = controller.profile_name, controller.scale_factor
        if has_power_profile(controller):
            name, scale = controller.p_profile, 1 if controller.ts_absolute else controller.sn_mva
            scale = np.asarray(scale) * controller.profile_scale * controller.pq_simultaneity_factor
        try:
            values = np.asarray(frame.loc[:, name], dtype=float).reshape(len(frame), -1) * scale
            values = np.broadcast_to(values, (len(frame), len(elements)))
        except (LookupError, TypeError, ValueError) as error:
            raise InputError(
                f"{label} lacks a column of numbers for each of its elements. {REMEDY}"
            ) from error
        yield label, table, column, elements.tolist(), frame.index, values
