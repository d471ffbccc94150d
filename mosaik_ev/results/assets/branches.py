"""What each branch is, and for how long and by how much it was overloaded."""

from typing import Any

import numpy as np

from mosaik_ev.core.arrays import Floats
from mosaik_ev.grid.network import BRANCH_TABLES, KW_PER_MW, Network, names_of, numbers_of
from mosaik_ev.results.network import NetworkFigures
from mosaik_ev.results.recording import Recording


def _branch_data(network: Network, rows: int) -> dict[str, Any]:
    """Return columns of a table of links whose first rows are the network's measured branches."""
    std_type = np.full(rows, "", dtype=object)
    length_km, rated_kva = np.full((2, rows), np.nan)
    if not network.is_single_bus:
        net = network.net
        types = np.concatenate([names_of(net[table], "std_type") for table in BRANCH_TABLES])
        std_type[: len(types)], length_km[: len(net.line)] = types, net.line.length_km
        known_kva = np.where(network.branch_unrated, np.nan, _rated_kva(network))
        rated_kva[: network.branch_count] = known_kva
    return {"std_type": std_type, "length_km": length_km, "rated_kva": rated_kva}


def branch_figures(recording: Recording, figures: NetworkFigures, rows: int) -> dict[str, Any]:
    """Return each branch's type, length and rating, and its hours and energy over the limit."""
    network, step_hours = recording.scenario.network, recording.scenario.clock.step_hours
    data, (hours, kvah) = _branch_data(network, rows), np.full((2, rows), np.nan)
    if not network.is_single_bus:
        count, found, rated_kva = network.branch_count, figures.violations, data["rated_kva"]
        over = found.kind == "loading"
        branch, step = found.element[over], found.point[over]
        steps = np.bincount(np.unique(step * count + branch) % max(count, 1), minlength=count)
        # Each phase has a third of the rating.
        excess = (found.value - found.limit)[over] / (300 if network.per_phase else 100)
        excess_kva = np.bincount(branch, excess, count) * rated_kva[:count]
        # Three windings have three ratings, and only the highest loading is recorded.
        excess_kva[(network.branch_tables == "trafo3w") & (steps > 0)] = np.nan
        known = ~np.isnan(figures.loading.per_element + rated_kva[:count])
        known &= recording.converged.all()
        hours[:count], kvah[:count] = np.where(known, [steps, excess_kva], np.nan) * step_hours
    return data | {"over_limit_hours": hours, "over_limit_kvah": kvah}


def _rated_kva(network: Network) -> Floats:
    """Return the apparent power that loads each branch to 100% at the nominal voltage."""
    net, mva_per_ka = network.net, np.sqrt(3) * network.vn_kv[network.branch_from]

    def usable(rows: Any, rating: str) -> Floats:
        factors = np.nan_to_num([numbers_of(rows, name) for name in ("df", "parallel")], nan=1)
        return np.asarray(numbers_of(rows, rating) * factors.prod(axis=0))

    switch_ka = numbers_of(net.switch, "in_ka")[network.rated_switches]
    mva = (
        usable(net.line, "max_i_ka") * mva_per_ka[: len(net.line)],
        usable(net.trafo, "sn_mva"),
        numbers_of(net.trafo3w, "sn_hv_mva"),
        network.link_mva,
        switch_ka * mva_per_ka[network.branch_count - len(switch_ka) :],
    )
    return np.asarray(np.concatenate(mva) * KW_PER_MW)
