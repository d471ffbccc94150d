"""Inverters whose power follows the voltage at their bus, by curves or a station's amperes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace

import numpy as np

from mosaik_ev.core.arrays import Bools, Floats, Ints
from mosaik_ev.core.records import concatenated, with_arrays
from mosaik_ev.grid.load_management import LoadManagement

Curve = tuple[tuple[float, float], ...]
"""Pairs of a voltage in pu and a share, with straight lines between them and flat ends."""


@dataclass(frozen=True)
class Curves:
    """`volt_var` is the share of the rating that is supplied as reactive power.

    `volt_watt` is the share of rated power that is allowed. Where it falls with the voltage it
    limits feeding in, and where it rises it limits consumption.
    """

    volt_var: Curve = ()
    volt_watt: Curve = ()

    def allowed_shares(self, vm_pu: Floats) -> tuple[Floats, Floats]:
        """Return the shares that may be drawn and fed in."""
        at, share = np.array(self.volt_watt).T
        peak_pu = at[share.argmax()]
        drawn, fed = (np.interp(side(vm_pu, peak_pu), at, share) for side in (np.fmin, np.fmax))
        return drawn, fed


NO_CURVES = Curves()


def spare_kvar(rated_kva: Floats, power_kw: Floats) -> Floats:
    """Return the reactive power, in either direction, that a rating leaves beside `power_kw`."""
    return np.asarray(np.sqrt(np.maximum(rated_kva**2 - power_kw**2, 0)))


@dataclass(frozen=True, eq=False)
class Inverters:
    """Arrays have a value per inverter, or are [points, inverters]. Consumption is positive."""

    curves: tuple[Curves, ...]
    curve: Ints  # its place in `curves`, or -1 for an inverter that has none
    bus: Ints
    is_vehicle: Bools
    asked_kw: Floats  # what it would draw at a voltage that limits nothing
    asked_kvar: Floats
    kvar_per_kw: Floats  # without volt-var
    rated_kva: Floats
    charge_kw: Floats  # its rated power in either direction
    discharge_kw: Floats
    p_kw: Floats  # what the power of its bus includes for it
    q_kvar: Floats
    managed: LoadManagement | None = None

    @classmethod
    def of(cls, each: Sequence[Curves], **arrays: np.ndarray) -> "Inverters":
        """Return inverters with these curves, which draw what they ask for."""
        curves = tuple(one for one in dict.fromkeys(each) if one != NO_CURVES)
        places = {one: place for place, one in enumerate(curves)}
        curve = np.array([places.get(one, -1) for one in each], dtype=np.int64)
        arrays.setdefault("asked_kvar", arrays["asked_kw"] * arrays["kvar_per_kw"])
        arrays |= {"p_kw": arrays["asked_kw"], "q_kvar": arrays["asked_kvar"]}
        return cls(curves, curve, managed=None, **arrays)

    @classmethod
    def joined(cls, parts: Sequence["Inverters"]) -> "Inverters":
        """Return the inverters of all parts, one part after another."""
        curves = tuple(dict.fromkeys(one for part in parts for one in part.curves))
        parts = [
            replace(part, curve=np.array([*map(curves.index, part.curves), -1])[part.curve])
            for part in parts
        ]
        names, managed = [column.name for column in fields(cls)][1:-1], None
        if any(part.managed for part in parts):
            managed = concatenated([p.managed or LoadManagement.none(len(p.bus)) for p in parts])
        arrays = {name: np.concatenate([getattr(p, name) for p in parts]) for name in names}
        return cls(curves, managed=managed, **arrays)

    @classmethod
    def stacked(cls, points: Sequence["Inverters"]) -> "Inverters":
        """Return a row for each point. Shorter rows are filled with inverters that do nothing."""
        counts = np.array([len(point.bus) for point in points])
        used = np.arange(counts.max()) < counts[:, None]

        def padded(values: np.ndarray) -> np.ndarray:
            table = np.zeros(used.shape, dtype=values.dtype)
            table[used] = values
            return table

        whole = cls.joined(points)._with_arrays(padded)
        return replace(whole, curve=np.where(used, whole.curve, -1))

    def select(self, rows: Ints | Bools | slice | int) -> "Inverters":
        return self._with_arrays(lambda values: values[rows])

    def _with_arrays(self, change: Callable[[np.ndarray], np.ndarray]) -> "Inverters":
        made = with_arrays(self, change)
        return replace(made, managed=with_arrays(self.managed, change)) if self.managed else made

    @property
    def responds(self) -> Bools:
        """Mark those whose power can change with the voltage."""
        return (self.curve >= 0) | (self.managed is not None and self.managed.meter > 0)

    def watched(self, bus_count: int) -> Bools:
        """Mark the voltages that they follow, [points, buses]."""
        marked = np.zeros((len(self.bus), bus_count), dtype=bool)
        marked[np.nonzero(self.curve >= 0)[0], self.bus[self.curve >= 0]] = True
        if self.managed:
            point, row = np.nonzero(self.managed.meter)
            marked[point[:, None], self.managed.meter[point, row, None] + np.arange(3)] = True
        return marked

    def as_asked(self) -> "Inverters":
        return replace(self, p_kw=self.asked_kw, q_kvar=self.asked_kvar)

    def caps_kw(self, vm_pu: Floats) -> tuple[Floats, Floats]:
        """Return what volt-watt lets each draw and feed in at the buses' voltages, or inf."""
        vm_pu = np.take_along_axis(vm_pu, self.bus, axis=-1)
        caps_kw = np.full((2, *vm_pu.shape), np.inf)
        for place, curves in enumerate(self.curves):
            if curves.volt_watt:
                own = (self.curve == place) & ~np.isnan(vm_pu)
                shares = curves.allowed_shares(vm_pu[own])
                rated_kw = (self.charge_kw, self.discharge_kw)
                for cap_kw, share, most_kw in zip(caps_kw, shares, rated_kw, strict=True):
                    cap_kw[own] = np.where(
                        (share < 1) & (most_kw[own] > 0), share * most_kw[own], np.inf
                    )
        return caps_kw[0], caps_kw[1]

    def at(self, vm_pu: Floats) -> "Inverters":
        """Return the inverters with the power that they give at the buses' voltages.

        Active power has priority within the rating, and within a station's current. Where the
        voltage is NaN, no curve acts, and a station counts its current at 1 pu.
        """
        drawn_kw, fed_kw = self.caps_kw(vm_pu)
        bus_pu, vm_pu = vm_pu, np.take_along_axis(vm_pu, self.bus, axis=-1)
        p_kw, q_kvar = self.asked_kw.clip(-fed_kw, drawn_kw), self.q_kvar.copy()
        if self.managed:
            p_kw = self.managed.active_kw(p_kw, self.kvar_per_kw, bus_pu)
            following_kvar = self.asked_kvar + (p_kw - self.asked_kw) * self.kvar_per_kw
            q_kvar = np.where(self.managed.meter > 0, following_kvar, q_kvar)
        for place, curves in enumerate(self.curves):
            own = (self.curve == place) & ~np.isnan(vm_pu)
            q_kvar[own] = p_kw[own] * self.kvar_per_kw[own]
            if curves.volt_var:
                rated_kva = self.rated_kva[own]
                most_kvar = spare_kvar(rated_kva, p_kw[own])
                wanted_kvar = -np.interp(vm_pu[own], *np.array(curves.volt_var).T) * rated_kva
                q_kvar[own] = wanted_kvar.clip(-most_kvar, most_kvar)
        if self.managed:
            q_kvar = self.managed.reactive_kvar(p_kw, q_kvar, self.kvar_per_kw, bus_pu)
        return replace(self, p_kw=p_kw, q_kvar=q_kvar)

    def limiting_kvar(self) -> Floats:
        """Return the most reactive power that both its curve and its active power leave each."""
        shares = [max((abs(share) for _, share in one.volt_var), default=0) for one in self.curves]
        rated_kva = np.nan_to_num(self.rated_kva, posinf=0)
        curve_kvar = np.array([*shares, 0])[self.curve] * rated_kva
        return np.asarray(np.minimum(spare_kvar(rated_kva, self.p_kw), curve_kvar))

    def change_from(self, before: "Inverters", bus_count: int) -> np.ndarray:
        """Return how much more each bus draws than with `before`, in kVA, [points, buses]."""
        change = np.zeros((len(self.bus), bus_count), dtype=complex)
        kva = self.p_kw - before.p_kw + 1j * (self.q_kvar - before.q_kvar)
        np.add.at(change, (np.arange(len(self.bus))[:, None], self.bus), kva)
        return change
