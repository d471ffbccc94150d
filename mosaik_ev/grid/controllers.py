"""Read a pandapower net's controllers, and add those that SimBench or a scenario asks for."""

import copy
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from mosaik_ev.core.arrays import Bools, Floats, Ints, Texts
from mosaik_ev.core.errors import InputError
from mosaik_ev.core.listing import listed
from mosaik_ev.grid.capability import reactive_limits_mvar
from mosaik_ev.grid.control_rules import POSITION_COLUMNS, Controllers, Der, Regulators
from mosaik_ev.grid.network import KW_PER_MW, in_service, names_of, numbers_of
from mosaik_ev.grid.saved_profiles import has_power_profile, is_pandapowers, profile_controllers
from mosaik_ev.grid.taps import set_tap, tap_controllers

_REMEDY = "Take it out of service, or set grid.controllers = false"
_IN_MEMORY = (
    "Build the network in Python and pass it as grid.network, or set grid.controllers = false"
)
_MARGIN_PU = 1e-3  # pandapower's, on each side of a band that is one step wide
_DTYPES: dict[Any, type] = {Floats: float, Ints: np.int64, Bools: bool, Texts: object}
_PASSIVE = dict.fromkeys(("level", "low_pu", "high_pu", "set_pu"), np.nan)
_PASSIVE |= {"controller": -1, "bus": 0, "least": -np.inf, "most": np.inf, "rise": 0, "resets": 0}


@dataclass(frozen=True)
class TapControl:
    """A discrete tap controller to add. `step_percent` and `steps` give it a new tap changer."""

    vm_pu: float = 1.0
    band_pu: float | None = None  # its whole width; by default a little more than one step
    side: str = "lv"
    step_percent: float | None = None
    steps: int | None = None  # to each side of the neutral position


def add_tap_controller(net: Any, table: str, index: int, control: TapControl) -> None:
    """Put a `DiscreteTapControl` on a transformer, in place of any controller that it has."""
    from pandapower.control import DiscreteTapControl

    rows, where = net[table], f"{table} {index}"
    if f"{control.side}_bus" not in rows:
        raise InputError(f"{where} has no {control.side} side")
    if control.steps is not None:
        changer = {"side": "hv", "neutral": 0, "pos": 0, "min": -control.steps}
        changer |= {"max": control.steps, "step_percent": control.step_percent, "step_degree": 0}
        changer |= {"changer_type": "Ratio", "dependency_table": False}
        for name, value in changer.items():
            if isinstance(value, str):
                rows[f"tap_{name}"] = np.array(rows.get(f"tap_{name}", [None] * len(rows)), object)
            rows.loc[index, f"tap_{name}"] = value
    row = rows.loc[[index]]
    least, most, step, position, neutral = (
        numbers_of(row, f"tap_{name}")[0]
        for name in ("min", "max", "step_percent", "pos", "neutral")
    )
    if not (least < most and abs(step) > 0) or names_of(row, "tap_changer_type")[0] == "Ideal":
        raise InputError(f"{where} has no tap changer for its ratio; give step_percent and steps")
    set_tap(net, table, index, neutral if np.isnan(position) else position)
    band_pu = abs(step) / 100 + 2 * _MARGIN_PU if control.band_pu is None else control.band_pu
    if band_pu <= abs(step) / 100:
        raise InputError(
            f"band_pu must be wider than one step of {where}, which is {abs(step) / 100:g} pu, or "
            "the tap would never come to rest"
        )
    for number, elements in tap_controllers(net, table).items():
        if index in elements and len(elements) > 1:
            raise InputError(f"{where} shares controller {number} with others. {_REMEDY}")
        net.controller.loc[number, "in_service"] &= index not in elements
    band = control.vm_pu - band_pu / 2, control.vm_pu + band_pu / 2
    DiscreteTapControl(net, int(index), *band, side=control.side, element=table)


def add_automatic_taps(net: Any) -> None:
    """Give a controller to each transformer that SimBench marks `autoTap`, unless it has one."""
    for table in ("trafo", "trafo3w"):
        rows = net[table]
        rows = rows[rows.in_service.to_numpy(bool) & (numbers_of(rows, "autoTap") > 0)]
        if len(rows) == 0:
            continue
        taken = [i for each in tap_controllers(net, table, idle_too=True).values() for i in each]
        sides, set_pu = names_of(rows, "autoTapSide"), numbers_of(rows, "autoTapSetp")
        for index, side, vm_pu in zip(rows.index, sides, set_pu, strict=True):
            if index in taken:
                continue
            try:
                if not vm_pu > 0:
                    raise InputError(f"{table} {index} has no autoTapSetp")
                add_tap_controller(net, table, index, TapControl(vm_pu, side=side.lower() or "lv"))
            except InputError as error:
                raise InputError(
                    f"{str(error).partition(';')[0]}, but is marked autoTap. Correct that, or set "
                    "grid.controllers = false"
                ) from error


def stop_controllers(net: Any) -> None:
    """Take every controller out of service that is not a profile."""
    kept = [i for i, one in profile_controllers(net).items() if not has_power_profile(one)]
    net.controller["in_service"] = net.controller.index.isin(kept)


def read_controllers(net: Any, name: str) -> Controllers | None:
    """Return the controllers in service, if any. Raises `InputError` for one that cannot be run."""
    if not (running := running_controllers(net)):
        return None
    net = copy.deepcopy(net)  # controllers read their parameters into themselves
    rows: list[dict[str, Any]] = []
    ders, others = [], []
    for number in running:
        controller, level = net.controller.object[number], net.controller.level[number]
        label = f"controller {number} of {name}"
        _refuse_incomplete(controller, label)
        own: list[dict[str, Any]] = []
        try:
            if np.ndim(level) == 0 and _is_plain_der(controller, net):
                ders.append((number, float(level), controller))
                continue
            if np.ndim(level) == 0:
                own = list(_regulators(controller, net))
        except (AttributeError, LookupError, TypeError, ValueError) as error:
            raise InputError(f"{label} does not fit its elements ({error}). {_REMEDY}") from error
        rows += [row | {"controller": number, "level": level} for row in own]
        others += [] if own else [f"controller {number} ({type(controller).__name__})"]
    moved = [(row["table"], row["index"]) for row in rows]
    moved += [(der.element, index) for _, _, der in ders for index in der.element_index]
    others += [f"two controllers of {t} {i}" for (t, i), n in Counter(moved).items() if n > 1]
    for table, column in POSITION_COLUMNS.items() if others else ():
        movable = net[table].index[np.isfinite(numbers_of(net[table], column))]
        rows += [
            _PASSIVE | {"table": table, "index": i} for i in movable if (table, i) not in moved
        ]
    rows = list({(row["table"], row["index"]): row for row in rows}.values())
    regulators = Regulators(
        *(np.array([row[f.name] for row in rows], _DTYPES[f.type]) for f in fields(Regulators))
    )
    saved, read = [_saved_position(net, row["table"], row["index"]) for row in rows], []
    for number, level, controller in ders:
        read.append(_der(net, number, level, controller, len(saved)))
        elements = net[controller.element].loc[controller.element_index]
        saved += [*elements.p_mw, *elements.q_mvar]
    return Controllers(regulators, tuple(read), np.array(saved, dtype=float), listed(others))


def running_controllers(net: Any) -> list[int]:
    """Return the indices of the controllers in service that do more than hold a profile."""
    rows = in_service(net.controller)
    return [index for index, one in rows.object.items() if not is_pandapowers(one, "ConstControl")]


def _refuse_incomplete(controller: Any, label: str) -> None:
    if not hasattr(controller, "is_converged"):
        name = controller.get("saved_class", "?") if isinstance(controller, dict) else "?"
        raise InputError(
            f"{label} is of the class {name[:100]!r}, which is not pandapower's, and no code is "
            f"loaded from a file. {_IN_MEMORY}"
        )
    for part, method in (("q_model", "step"), ("pqv_area", "in_area")):
        value = getattr(controller, part, None)
        if value is not None and not hasattr(value, method):
            raise InputError(f"{label} lost its {part} when the network was saved. {_IN_MEMORY}")


def _regulators(controller: Any, net: Any) -> Iterator[dict[str, Any]]:
    """Yield a row of `Regulators` for each element, or none for a controller of another kind."""
    if is_pandapowers(controller, "DiscreteShuntController"):
        bounded, index = controller.check_step_bounds, controller.shunt_index
        yield {
            "table": "shunt",
            "index": index,
            "bus": net.bus.index.get_loc(controller.controlled_bus),
            "low_pu": controller.vm_set_pu - controller.tol,
            "high_pu": controller.vm_set_pu + controller.tol,
            "least": controller.step_min if bounded else -np.inf,
            "most": controller.step_max if bounded else np.inf,
            "rise": -controller.increment * np.sign(net.shunt.q_mvar[index]),
            "set_pu": np.nan,
            "resets": controller.reset_at_init,
        }
    continuous = is_pandapowers(controller, "ContinuousTapControl")
    if not (continuous or is_pandapowers(controller, "DiscreteTapControl")):
        return
    controller.initialize_control(net)
    columns = {"index": controller.element_index, "set_pu": np.nan}
    columns["bus"] = net.bus.index.get_indexer(np.atleast_1d(controller.trafobus))
    columns["least"], columns["most"] = controller.tap_min, controller.tap_max
    columns["rise"] = -controller.tap_side_coeff * controller.tap_sign
    if continuous:
        set_pu, tolerance = np.asarray(controller.vm_set_pu), controller.tol
        columns |= {"low_pu": set_pu / (1 + tolerance), "high_pu": set_pu / (1 - tolerance)}
        per_pu = 100 / controller.tap_step_percent / controller.t_nom
        columns |= {"set_pu": set_pu, "rise": columns["rise"] * per_pu}
        if not controller.check_tap_bounds:
            columns["least"], columns["most"] = -np.inf, np.inf
    else:
        columns |= {"low_pu": controller.vm_lower_pu, "high_pu": controller.vm_upper_pu}
    for values in zip(*np.broadcast_arrays(*columns.values()), strict=True):
        row = dict(zip(columns, values, strict=True))
        if np.isnan([float(value) for name, value in row.items() if name != "set_pu"]).any():
            raise ValueError("a tap's range or step, or the voltage band, has no value")
        yield row | {"table": controller.element, "resets": False}


def _saved_position(net: Any, table: str, index: int) -> float:
    row = net[table].loc[[index]]
    position = numbers_of(row, POSITION_COLUMNS[table])[0]
    return float(numbers_of(row, "tap_neutral")[0] if np.isnan(position) else position)


def _is_plain_der(controller: Any, net: Any) -> bool:
    """Whether it is a `DERController` of whose elements pandapower changes no power itself."""
    if not is_pandapowers(controller, "DERController"):
        return False
    if not np.isfinite(np.asarray(controller.sn_mva, dtype=float)).all():
        raise ValueError("one has no sn_mva")
    own = net[controller.element].index.isin(controller.element_index)
    is_clipped = controller.element == "sgen" and net.user_pf_options.get("enforce_q_lims")
    if is_clipped and np.isfinite(np.array(reactive_limits_mvar(net, "sgen"))[:, own]).any():
        return False
    for other in profile_controllers(net).values():
        shared = np.isin(other.element_index, controller.element_index).any()
        if shared and other.element == controller.element and other.variable != "p_mw":
            raise ValueError(f"one also has a profile for its {other.variable}")
    return controller.element in ("sgen", "load", "storage") and controller.q_profile is None


def _der(net: Any, number: int, level: float, controller: Any, first: int) -> Der:
    elements, rule = net[controller.element].loc[controller.element_index], copy.copy(controller)
    rule.sn_mva, rule.data_source = np.asarray(rule.sn_mva, dtype=float), None
    count, sign = len(elements), -1 if controller.element == "sgen" else 1
    return Der(
        controller=number,
        level=level,
        table=controller.element,
        index=elements.index.to_numpy(np.int64),
        bus=net.bus.index.get_indexer(elements.bus),
        consumed_kw_per_mw=sign
        * KW_PER_MW
        * (elements.scaling * elements.in_service).to_numpy(float),
        has_profile=has_power_profile(controller),
        rule=rule,
        p=slice(first, first + count),
        q=slice(first + count, first + 2 * count),
    )
