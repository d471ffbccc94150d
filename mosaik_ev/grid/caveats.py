"""Data in a network's file that a run ignores, or treats in a way that users may not expect.

A warning is for what can change the verdict, and is shown with every run. A note is only in
`mosaik-ev check` and the summary.
"""

import re
from collections.abc import Iterable
from typing import Any

import numpy as np

from mosaik_ev.core.arrays import Bools, Texts
from mosaik_ev.core.listing import listed
from mosaik_ev.grid.links import Links
from mosaik_ev.grid.network import OwnElements, in_service, names_of, whole_number
from mosaik_ev.grid.saved_limits import slack_limits
from mosaik_ev.grid.taps import ignored_taps

_PV = re.compile(r"(?<![a-z])pva?(?![a-z])|solar|(ph|f)otovolt", re.IGNORECASE)
# Whole words only, since "Swindon" and "Windsor Road" say nothing of wind.
_SUN_WIND_OR_WATER = re.compile(
    r"(?<![a-z])(pva?|wp|wt|wka|hydro(power|electric)?|run.of.river|((on|off)shore)?(wind|solar)"
    r"(park|farm|plant|power|turbine|panel|gen(erator)?|rad|(kraft|energie)?(anlage|werk)?)s?)"
    r"(?![a-z])|(ph|f)otovolt|wasserkraft",
    re.IGNORECASE,
)
_FUEL = re.compile(
    r"(?<![a-z])((bio|erd)?gas(motor|turbine)?|oil|coal|chp|kwk|lng|lpg|waste|fuel|engine|hybrid"
    r"|back.?up)s?(?![a-z])|diesel|lignite|biomass|bhkw|gen.?set|notstrom"
    r"|solar.turbines",  # a maker of gas turbines
    re.IGNORECASE,
)
_NO_SOURCE = ("", "sync", "async")  # pandapower's types of gen name the machine
_CHARGER = re.compile(
    r"^(HLS|APLS)_|(?<![a-z])(b?ev|evse|evcs)(?![a-z])|charg(er|ing|e.?point)|wallbox|ladepunkt",
    re.IGNORECASE,
)


def warnings_about(net: Any, unsupplied: OwnElements) -> tuple[str, ...]:
    return _sentences(
        {
            # An open switch can hide a whole feeder, and the rest then passes too easily.
            "Elements on buses that are not supplied are ignored, and their "
            f"{unsupplied.p_kw[unsupplied.is_load].sum():,.1f} kW of load count as neither served "
            "nor lost": unsupplied.labels,
            "Saved tap positions have no effect without a tap_changer_type; set "
            "grid.tap_positions to apply them": ignored_taps(net),
        }
    )


def notes_about(net: Any, own: OwnElements, supplied: Bools) -> tuple[str, ...]:
    renumbered = [
        f"bus = {index} is the one named {name}"
        for index, name in zip(net.bus.index, names_of(net.bus), strict=True)
        if whole_number(name) not in (None, index)
    ]
    slacks, limits, is_plant = slack_limits(net)
    return _sentences(
        {
            "A slack with a cost curve is a power plant, whose limits are not the connection's": (
                np.array(slacks)[is_plant & np.isfinite(limits).any(axis=(1, 2))]
            ),
            "Buses are named by other numbers than their indices": renumbered[:1],
            "Buses with no connection to the grid are left out": net.bus.index[
                net.bus.in_service.to_numpy(bool) & ~supplied
            ],
            "The network's own storage is not dispatched, and runs as the network says": (
                own.labels[own.table == "storage"]
            ),
        }
    )


def unchecked_in(net: Any) -> tuple[str, ...]:
    """Return sentences on the elements that could be overloaded without failing the verdict."""
    unrated = net.impedance.drop(Links.of(net).impedance.index)
    return _sentences(
        {
            "The loading of impedances, whose sn_mva is a rating only with a max_loading_percent": [
                f"impedance {index}" for index in in_service(unrated).index
            ]
        }
    )


def look_like_chargers(own: OwnElements) -> Bools:
    named = _found(_CHARGER, own.profile + " " + own.name)
    return np.asarray(named & (own.is_load | (own.table == "storage")))


def look_like_pv(own: OwnElements) -> Bools:
    """Which static generators have a type, profile or name that says so, and no fuel as type.

    A gen is left out, since there "PV" also means that it holds its voltage.
    """
    named = _found(_PV, own.profile + " " + own.name) & ~_found(_FUEL, own.kind)
    return np.asarray(named & np.isin(own.table, ["sgen", "asymmetric_sgen"]))


def may_emit(own: OwnElements) -> Bools:
    """Which elements generate, and are not plainly driven by sun, wind or water.

    The profile or the name must say so, a stated type must agree, and none may mention a fuel.
    """
    label = own.profile + " " + own.name
    is_clean = _found(_SUN_WIND_OR_WATER, label) & ~_found(_FUEL, own.kind + " " + label)
    is_clean &= np.isin(own.kind, _NO_SOURCE) | _found(_SUN_WIND_OR_WATER, own.kind)
    is_clean &= (own.table != "gen") | _found(_SUN_WIND_OR_WATER, _without_pv(label))
    return np.asarray(
        np.isin(own.table, ["sgen", "asymmetric_sgen", "gen"]) & (own.p_kw < 0) & ~is_clean
    )


def _without_pv(texts: Texts) -> list[str]:
    """On a gen, "PV" also means that it holds its voltage."""
    return [re.sub("pv", "", text, flags=re.IGNORECASE) for text in texts]


def _found(pattern: re.Pattern[str], texts: Iterable[str]) -> Bools:
    return np.array([bool(pattern.search(text)) for text in texts], dtype=bool)


def _sentences(found: dict[str, Any]) -> tuple[str, ...]:
    return tuple(f"{text}: {listed(items)}." for text, items in found.items() if len(items))
