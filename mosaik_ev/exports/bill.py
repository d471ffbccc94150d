"""The peaks and the energy cost of a plan, which its charging profiles must keep."""

from dataclasses import dataclass
from math import gcd
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from mosaik_ev.core.arrays import Floats, Ints
from mosaik_ev.core.clock import Clock
from mosaik_ev.results import RunTables
from mosaik_ev.scenario.pricing import billing_blocks

NEGLIGIBLE_KW = 0.01  # as in the verdict
_MATERIAL_SHARE = 0.01  # of what the vehicles' energy costs


@dataclass(frozen=True, eq=False)
class Peak:
    """The highest mean of a power over blocks of intervals, in each period."""

    name: str
    others_kw: Floats  # per interval, the power without the vehicles
    floor_kw: float  # a lower power counts as this much, as an export does for the meter
    block: Ints  # per interval
    period: Ints  # per block
    most_kw: Floats  # per period
    price: str = ""  # of a rise, as the end of a sentence

    @property
    def means(self) -> sparse.csr_array:
        """Blocks by intervals: the matrix that takes each block's mean."""
        shares = 1 / np.bincount(self.block)[self.block]
        return sparse.csr_array((shares, (self.block, np.arange(len(self.block)))))

    def spare_kw(self, vehicles_kw: Floats) -> Floats:
        """Per block, how far its mean is below the peak, with this power in each interval."""
        counted_kw = np.maximum(self.others_kw + vehicles_kw, self.floor_kw)
        return np.asarray(self.most_kw[self.period] - self.means @ counted_kw)


@dataclass(frozen=True, eq=False)
class Bill:
    """Powers are means over intervals that divide both a step and the meter's window."""

    interval_s: int
    peaks: list[Peak]
    planned_kw: Floats  # of the vehicles, per step
    import_kw: Floats  # per step, as planned
    import_price: Floats  # per step, of a further kWh
    export_price: Floats
    step_s: int
    has_tariff: bool  # the owners pay prices of their own, which the results do not hold
    currency: str

    @classmethod
    def of(cls, results: RunTables, planned_kw: Floats) -> "Bill":
        """Return the bill of a run in which the vehicles draw `planned_kw` in each step."""
        summary, steps, document = results.summary, results.steps, results.inputs["document"]
        grid, step_s = document.get("grid", {}), round(summary["step_minutes"] * 60)
        window_s = round((grid.get("demand_window_minutes") or 0) * 60) or step_s
        interval_s = gcd(step_s, window_s)
        step = np.repeat(np.arange(len(steps)), step_s // interval_s)
        import_kw, peaks = steps["import_kw"].to_numpy(float), []
        if charges := summary["demand_charges"]:
            start = pd.Timestamp(summary["start"]).tz_convert(summary["timezone"])
            clock = Clock(start, interval_s, len(step))
            starts = pd.to_datetime([charge["start"] for charge in charges], utc=True)
            period = starts.searchsorted(clock.times, side="right") - 1
            block = billing_blocks(clock, window_s, period)
            peaks.append(
                Peak(
                    "billed peak",
                    (import_kw - planned_kw)[step],
                    0.0,
                    block,
                    period[np.flatnonzero(np.diff(block, prepend=-1))],
                    np.array([charge["billed_peak_kw"] for charge in charges]),
                    f", at {grid['demand_charge_per_kw']:g} {summary['currency']}".rstrip()
                    + " per kW",
                )
            )
        for name, power_kw, objectives in (
            ("peak import", import_kw, ("peak",)),
            ("peak load", steps["net_load_kw"].to_numpy(float), ("peak_load", "range")),
        ):
            most_kw = min(
                _most_kw(document.get("dispatch", {}), key, power_kw) for key in objectives
            )
            if np.isfinite(most_kw):
                others_kw, period = (power_kw - planned_kw)[step], np.zeros(len(steps), dtype=int)
                peaks.append(Peak(name, others_kw, -np.inf, step, period, np.array([most_kw])))
        rise = grid.get("price_curvature_per_kw2", 0) * import_kw.clip(0)
        rise = (rise + grid.get("price_slope_per_kw", 0)) * import_kw.clip(0)
        return cls(
            interval_s=interval_s,
            peaks=peaks,
            planned_kw=planned_kw,
            import_kw=import_kw,
            import_price=steps["import_price"].to_numpy(float) + rise,
            export_price=steps["export_price"].to_numpy(float),
            step_s=step_s,
            has_tariff=any(own.get("tariff") for own in (document, *document.get("fleet", []))),
            currency=summary["currency"],
        )

    @property
    def price(self) -> Floats:
        """Per step, what a further kWh costs."""
        return np.where(self.import_kw < 0, self.export_price, self.import_price)

    def rises(self, vehicles_kw: Floats) -> list[str]:
        """Say what this power in each interval raises: any peak, or the energy cost materially."""
        found = []
        for peak in self.peaks:
            spare_kw = peak.spare_kw(vehicles_kw)
            if spare_kw.min() < -NEGLIGIBLE_KW:
                most_kw = peak.most_kw[peak.period[spare_kw.argmin()]]
                span = f"from {most_kw:,.2f} to {most_kw - spare_kw.min():,.2f} kW"
                found.append(f"raise the {peak.name} {span}{peak.price}")
        change_kw = vehicles_kw.reshape(len(self.planned_kw), -1).mean(axis=1) - self.planned_kw
        more = self._cost(self.import_kw + change_kw) - self._cost(self.import_kw)
        hours = self.step_s / 3600
        # Energy from a surplus is valued at the import price too, or it would allow no change.
        planned = float(np.abs(self.import_price) @ self.planned_kw) * hours
        if more > max(_MATERIAL_SHARE * planned, 0.01):
            found.append(f"raise the energy cost by {more:,.2f} {self.currency}".rstrip())
        moved_kwh = change_kw.clip(0).sum() * hours
        if self.has_tariff and moved_kwh > max(
            _MATERIAL_SHARE * self.planned_kw.sum() * hours, 0.1
        ):
            found.append(f"move {moved_kwh:,.1f} kWh to other steps of the owners' tariff")
        return found

    def _cost(self, import_kw: Floats) -> float:
        price = np.where(import_kw < 0, self.export_price, self.import_price)
        return float(price @ import_kw * self.step_s / 3600)


def _most_kw(dispatch: dict[str, Any], objective: str, power_kw: Floats) -> float:
    """Return the highest power that keeps an objective's value or its cap, if it has either."""
    ranks, top_kw = dispatch.get("objective", []), float(power_kw.max())
    if objective == "peak":  # which counts only what is bought
        top_kw = max(top_kw, 0.0)
    for rank in ranks if isinstance(ranks, list) else [ranks]:
        if rank == objective or (isinstance(rank, dict) and rank.get(objective)):
            return top_kw
    cap_kw = dispatch.get("caps", {}).get(objective, np.inf)
    return float(max(cap_kw + (power_kw.min() if objective == "range" else 0), top_kw))
