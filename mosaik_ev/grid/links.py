"""Impedances and DC lines that have a rating. As branches, they come before the switches.

An impedance's `sn_mva` is the base of its per-unit values, and often arbitrary. It is a rating only
beside a `max_loading_percent`.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mosaik_ev.core.arrays import Floats
from mosaik_ev.grid.network import numbers_of
from mosaik_ev.grid.topology import converters


@dataclass(frozen=True, eq=False)
class Links:
    """The rated rows of three tables of a net. Each has `from_bus`, `to_bus` and `rated_mva`."""

    net: Any
    impedance: Any
    dcline: Any
    line_dc: Any  # its buses are that of a converter, since it has no AC bus of its own

    @classmethod
    def of(cls, net: Any) -> "Links":
        def rated(rows: Any, column: str) -> Any:
            values = numbers_of(rows, column) if len(rows) else np.zeros(0)
            return rows[(values > 0) & (values < np.inf)] if len(rows) else rows

        impedance = rated(net.impedance, "max_loading_percent")
        dcline, line_dc = rated(net.dcline, "max_p_mw"), rated(net.line_dc, "max_i_ka")
        if len(impedance):
            impedance = impedance.assign(rated_mva=impedance.sn_mva)
        if len(dcline):
            dcline = dcline.assign(rated_mva=dcline.max_p_mw)
        if len(line_dc) and (buses := [row.bus for row in converters(net)]):
            kv = net.bus_dc.vn_kv[line_dc.from_bus_dc].to_numpy(float)
            mva = kv * line_dc.max_i_ka * line_dc.df * line_dc.parallel
            line_dc = line_dc.assign(from_bus=buses[0], to_bus=buses[0], rated_mva=mva)
        elif len(line_dc):
            line_dc = line_dc[:0]
        return cls(net, impedance, dcline, line_dc)

    @property
    def tables(self) -> dict[str, Any]:
        every = {"impedance": self.impedance, "dcline": self.dcline, "line_dc": self.line_dc}
        return {name: rows for name, rows in every.items() if len(rows)}

    def column(self, name: str) -> Floats:
        return np.concatenate([[], *(numbers_of(rows, name) for rows in self.tables.values())])

    def impedance_ka(self, end: str) -> Floats:
        """Return the impedances' rated currents at the end "from" or "to"."""
        kv = self.net.bus.vn_kv[self.impedance[f"{end}_bus"]].to_numpy(float)
        return np.asarray(self.impedance.sn_mva.to_numpy(float) / (np.sqrt(3) * kv))

    def dcline_percent(self) -> Floats:
        """Return the loading of the `dcline` rows, whose power is a setpoint."""
        rows = self.dcline
        percent = 100 * np.abs(numbers_of(rows, "p_mw")) / numbers_of(rows, "max_p_mw")
        return np.where(rows.in_service.to_numpy(bool), percent, np.nan)

    def loading_percent(self) -> Floats:
        """Return the loading of all links, from pandapower's results."""
        if not self.tables:
            return np.zeros(0)
        results = self.net.res_impedance.reindex(self.impedance.index)
        ends = [numbers_of(results, f"i_{e}_ka") / self.impedance_ka(e) for e in ("from", "to")]
        of_dc = numbers_of(self.net.res_line_dc.reindex(self.line_dc.index), "loading_percent")
        return np.concatenate([100 * np.maximum(*ends), self.dcline_percent(), of_dc])
