"""The cables and transformers that may be built, their costs, and where each of them fits."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from mosaik_ev.core.errors import InputError
from mosaik_ev.grid.network import Network, nearest_name
from mosaik_ev.studies.reinforcement.settings import LineTable, ReinforceSettings, TransformerTable

DEFAULT_CURRENCY = "EUR"
# Per km, in rural and in urban areas. These and the plain transformers' costs are eDisGo's.
_LINES = {
    "NAYY 4x150 SE": (60_000, 100_000),
    "NA2XS2Y 1x240 RM/25 6/10 kV": (80_000, 140_000),
    "NA2XS2Y 1x240 RM/25 12/20 kV": (80_000, 140_000),
}
_TRANSFORMERS = [
    TransformerTable(std_type=std_type.format(kv), cost=cost, regulated=regulated)
    for std_type, cost, regulated in (
        ("0.63 MVA {}/0.4 kV", 10_000, False),
        ("0.63 MVA {}/0.4 kV", 25_000, True),
        ("40 MVA 110/{} kV", 1_000_000, False),
    )
    for kv in (10, 20)
]
_LINE_COLUMNS = ("r_ohm_per_km", "x_ohm_per_km", "c_nf_per_km", "max_i_ka")
_TRANSFORMER_COLUMNS = ("sn_mva", "vk_percent", "vkr_percent", "pfe_kw", "i0_percent")
_LEVELS = {"LV": (0.0, 1.0), "MV": (1.0, 36.0), "HV": (36.0, 150.0)}
_RATED_KV = re.compile(r"\d/(\d+(?:\.\d+)?) ?kV")  # as in "12/20 kV"
_SAME_LEVEL = 1.15  # so that a type for 10 kV serves at 11 kV


@dataclass(frozen=True, eq=False)
class Equipment:
    """One entry of the catalogue."""

    std_type: str
    cost: float  # per km, or for each
    is_default: bool
    columns: Mapping[str, float]  # as in pandapower's table; none for a copy of what is there
    regulated: bool = False
    standard: Mapping[str, Any] = field(default_factory=dict)  # all data of its type
    kv_range: tuple[float, float] = (0.0, 0.0)  # of a cable

    def as_copy(self) -> "Equipment":
        return replace(self, columns={})


@dataclass(frozen=True, eq=False)
class Catalogue:
    lines: list[Equipment]
    transformers: list[Equipment]

    @classmethod
    def of(cls, settings: ReinforceSettings, network: Network) -> "Catalogue":
        """Look the types up in the network, and then in pandapower. Raises `InputError`."""
        urban = settings.area == "urban"
        lines = settings.line or [
            LineTable(std_type=name, cost_per_km=costs[urban], vn_kv=None)
            for name, costs in _LINES.items()
        ]
        allowed = settings.measures
        return cls(
            [_line(row, network, not settings.line) for row in lines if "cable" in allowed],
            [
                _transformer(row, network, not settings.transformer)
                for row in settings.transformer or _TRANSFORMERS
                if ("regulated_transformer" if row.regulated else "transformer") in allowed
            ],
        )

    def lines_for(self, vn_kv: float) -> list[Equipment]:
        return [each for each in self.lines if each.kv_range[0] < vn_kv <= each.kv_range[1]]

    def transformers_for(self, hv_kv: float, lv_kv: float) -> list[Equipment]:
        def fits(each: Equipment) -> bool:
            ratios = each.standard["vn_hv_kv"] / hv_kv, each.standard["vn_lv_kv"] / lv_kv
            return bool(np.abs(np.log(ratios)).max() <= np.log(_SAME_LEVEL))

        return list(filter(fits, self.transformers))


def _line(row: LineTable, network: Network, is_default: bool) -> Equipment:
    standard = _standard_type(network, "line", row.std_type)
    columns = {name: float(standard[name]) for name in _LINE_COLUMNS}
    kv_range = _kv_range(row, standard, network)
    return Equipment(row.std_type, row.cost_per_km, is_default, columns, False, standard, kv_range)


def _kv_range(row: LineTable, standard: Mapping[str, Any], network: Network) -> tuple[float, float]:
    if row.vn_kv is not None:
        return row.vn_kv / _SAME_LEVEL, row.vn_kv * _SAME_LEVEL
    if rated := _RATED_KV.search(row.std_type):
        kv = float(rated[1])
        return max((low for low, _ in _LEVELS.values() if low < kv), default=0), kv * _SAME_LEVEL
    if standard.get("voltage_rating") in _LEVELS:
        return _LEVELS[standard["voltage_rating"]]
    in_use = network.vn_kv[network.branch_from[: len(network.net.line)]][
        (network.net.line.std_type == row.std_type).to_numpy(bool)
    ]
    if len(in_use) == 0:
        raise InputError(
            f"[[reinforce.line]] {row.std_type!r} does not say which voltage it is for. Give vn_kv."
        )
    return in_use.min() / _SAME_LEVEL, in_use.max() * _SAME_LEVEL


def _transformer(row: TransformerTable, network: Network, is_default: bool) -> Equipment:
    standard = _standard_type(network, "trafo", row.std_type)
    columns = {name: float(standard[name]) for name in _TRANSFORMER_COLUMNS}
    return Equipment(row.std_type, row.cost, is_default, columns, row.regulated, standard)


def _standard_type(network: Network, table: str, name: str) -> Mapping[str, Any]:
    from pandapower.std_types import basic_std_types

    basic = basic_std_types()[table]
    known = basic | network.net.std_types.get(table, {})
    if name not in known:
        key = "line" if table == "line" else "transformer"
        raise InputError(
            f"[[reinforce.{key}]] {name!r} is a standard type neither of {network.name} nor of "
            f"pandapower{nearest_name(name, known)}. pandapower.create_std_type adds one."
        )
    # A network saved by an older pandapower has its types without their voltage level.
    return dict(basic.get(name, {}) | known[name])
