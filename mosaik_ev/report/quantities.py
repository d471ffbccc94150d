"""The label, unit and decimals of every figure and column, from its name."""

import math
import re
from dataclasses import dataclass
from datetime import datetime

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mosaik_ev.core.arrays import Floats, Texts
from mosaik_ev.results.files import CSV_DECIMALS

MISSING = "\N{EN DASH}"


_LABELS = {
    "ageing_hours": "Loss of life",
    "annual_cost": "Cost per year",
    "annuity_in_horizon": "Annuity in the horizon",
    "band_max_pu": "Top of the band",
    "band_min_pu": "Bottom of the band",
    "billed_peak_kw": "Billed peak",
    "cost_adjusted": "Adjusted cost",
    "cost_demand_charge": "Demand charge",
    "cost_discharge_payment": "Discharge payments",
    "cost_energy_bought": "Energy bought",
    "cost_generation": "Generators' running cost",
    "cost_installation": "Installation",
    "cost_insurance": "Cost of ride-through",
    "cost_investment": "Investment",
    "cost_island_payments": "Island payments",
    "cost_island_support": "Island support",
    "cost_maintenance": "Maintenance",
    "cost_operation": "Operation",
    "cost_starts": "Generators' starts",
    "cost_storage": "Storage cost",
    "cost_stored_energy": "Stored energy used up",
    "cost_total": "Total cost",
    "cost_wear": "Battery wear",
    "cost_without_vehicles": "Needed without vehicles",
    "emissions_grid_kg": "Emissions of the main grid",
    "emissions_units_kg": "Emissions of the generators",
    "ev_deferred_kwh": "Deferred by dimming",
    "ev_discharged_kwh": "Vehicles discharged",
    "ev_energy_kwh": "Vehicles charged",
    "ev_kw": "Vehicles' power",
    "ev_stranded_kwh": "Missing for trips",
    "ev_unmet_kwh": "Unmet energy",
    "ev_unreachable_kwh": "Unreachable energy",
    "expected_lost_critical_kwh": "Expected critical loss",
    "expected_lost_load_kwh": "Expected loss",
    "failing_share": "Starts that fail",
    "first_position": "Position before the run",
    "first_year_loss_percent": "Capacity loss in a first year",
    "generation_kwh": "Generators",
    "former": "Grid-forming unit",
    "given_kwh": "Energy supplied",
    "holding_share": "Draws that pass",
    "least_hold_hours": "Critical load supplied for at least",
    "loss_share": "Starts with a loss",
    "loss_of_load_hours": "Time with lost load",
    "lost_critical_kwh": "Lost critical load",
    "lost_ordinary_kwh": "Lost ordinary load",
    "lpsp": "Share of load lost",
    "max_loading_element": "Most loaded",
    "max_loading_percent": "Highest loading",
    "max_position": "Highest position",
    "max_unbalance_percent": "Highest unbalance",
    "max_waiting_hours": "Longest wait",
    "min_load_kw": "Lowest load",
    "min_position": "Lowest position",
    "outage_hours": "Time in outage",
    "over_limit_hours": "Time over the limit",
    "over_limit_kvah": "Energy over the limit",
    "owners_bill": "Owners' bill",
    "reactive_kvar": "Reactive power",
    "renewable_kwh": "Renewables",
    "revenue_energy_sold": "Energy sold",
    "satisfaction_mean": "Mean satisfaction",
    "satisfaction_min": "Lowest satisfaction",
    "soc_arrival": "State of charge on arrival",
    "soc_departure": "State of charge at departure",
    "soc_target": "Target",
    "solver_seconds": "Solving time",
    "std_type": "Type",
    "steps_at_end_stop": "Steps at an end stop",
    "stranded_kwh": "Missing for trips",
    "stored_change_kwh": "Change in stored energy",
    "drained_kwh": "Drained from batteries",
    "support_ev_delay_kwh": "Support by delayed charging",
    "support_ev_discharge_kwh": "Support by vehicles' discharge",
    "support_generator_kwh": "Support by generators",
    "support_renewable_kwh": "Support by renewables",
    "support_storage_kwh": "Support by storage",
    "transformer_ageing_hours": "Largest loss of life",
    "transformer_hot_spot_celsius": "Highest hot spot",
    "unbalance_within_percent": "Unbalance up to 2%",
    "violating_steps_without_ev": "Violating steps without vehicles",
    "vm_max_limit_pu": "Upper limit",
    "vm_max_pu": "Highest voltage",
    "vm_min_limit_pu": "Lower limit",
    "vm_min_pu": "Lowest voltage",
    "vn_kv": "Nominal voltage",
    "within_percent": "Means within 10%",
    "worst_load_time": "Start of the worst loss",
    "worst_lost_critical_kwh": "Worst critical loss",
    "worst_lost_load_kwh": "Worst loss",
    "worst_lost_load_share": "Worst island's lost load",
    "worst_time": "Start of the worst critical loss",
}
_UNITS = {  # by suffix: the unit, and decimals if they are fixed
    "_a": ("A", 1),
    "_kwh": ("kWh", None),
    "_kw": ("kW", None),
    "_kw2": ("kW²", None),
    "_kv": ("kV", None),
    "_kva": ("kVA", None),
    "_kvah": ("kVAh", None),
    "_kvar": ("kvar", None),
    "_km": ("km", 3),
    "_celsius": ("°C", 1),
    "_kg": ("kg", None),
    "_pu": ("pu", 4),
    "_percent": ("%", 1),
    "_hours": ("h", 2),
    "_seconds": ("s", 2),
}
_MONEY = re.compile(r"(cost|revenue)(_.*)?|(.*_)?(cost|bill)|annuity(_.*)?")
_FINE = re.compile(  # figures with two decimals, whatever their unit
    r"(.*_)?(within_percent|unbalance_percent|loss_percent|full_cycles)|ageing_rate"
)
_PRICE = re.compile(r"(.*_)?price|.*_per_kwh")
_SHARE = re.compile(r"soc(_.*)?|lpsp|solver_(.*_)?gap|utilisation|.*_(share|probability)")
_SHARE_DECIMALS = {"lpsp": 2, "worst_lost_load_share": 2, "solver_gap": 3, "solver_window_gap": 3}
_IDENTIFIERS = ("bus", "seed", "session", "draw", "point", "line", "index")
# Controls, marks that reorder text, and halves of characters.
_UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")


@dataclass(frozen=True)
class Quantity:
    label: str
    unit: str = ""
    decimals: int | None = None  # None: as many as the size of the value calls for
    scale: float = 1.0  # from the stored value to the shown one
    is_identifier: bool = False

    @property
    def title(self) -> str:
        return f"{self.label} ({self.unit})" if self.unit else self.label

    def text(self, value: float | None) -> str:
        """The number alone. A value that is not zero never reads as zero."""
        if value is None or not math.isfinite(value):
            return MISSING
        shown = round(float(value) * self.scale, 6) + 0.0
        if self.is_identifier:
            return f"{shown:.0f}"
        if self.decimals is not None and not 0 < abs(shown) < 10.0**-self.decimals:
            return f"{shown:,.{self.decimals}f}"
        if shown == 0 or (not self.unit and shown.is_integer()):
            return f"{shown:,.0f}"
        if not self.unit and self.decimals is None:  # nothing is known of its precision
            return f"{shown:,.2f}" if abs(shown) >= 1e4 else f"{shown:,.7g}"
        if abs(shown) >= 1:
            return f"{shown:,.{0 if abs(shown) >= 1e5 else 1}f}"
        return f"{shown:.{1 - math.floor(math.log10(abs(shown)))}f}"

    def with_unit(self, value: float | None) -> str:
        text = self.text(value)
        return text if text == MISSING else f"{text}{' ' * (self.unit != '%')}{self.unit}".strip()

    def rounded(self, values: ArrayLike) -> Floats:
        """To the digits of a hover, which leave out a solver's noise."""
        # Rounding as a file does gives tables that were read back from disk the same page.
        array = np.asarray(values, dtype=float).round(CSV_DECIMALS)
        if self.decimals is not None:
            return array.round(self.decimals + round(math.log10(self.scale)))
        if not self.unit:
            return array
        return np.where(np.abs(array) >= 1, array.round(1), array.round(3))

    def hovers(self, values: ArrayLike) -> Texts:
        """Each value rounded, with its unit, in an array of the same shape."""
        distinct, codes = np.unique(self.rounded(values), return_inverse=True)
        return np.array([self.with_unit(value) for value in distinct.tolist()], dtype=object)[codes]


POWER = Quantity("Power", "kW")
VOLTAGE = Quantity("Voltage", "pu", 4)
LOADING = Quantity("Loading", "%", 1)
CURRENT = Quantity("Current", "A", 1)
UNBALANCE = Quantity("Unbalance", "%", 2)
CHARGE = Quantity("Charge", "%", 1)
VEHICLES = Quantity("Vehicles", decimals=1)


def quantity(key: str, currency: str = "") -> Quantity:
    """A name that is not in snake case, such as a scenario key or a heading, stays as it is."""
    if not re.fullmatch(r"[a-z][a-z0-9_]*", key):
        return Quantity(key)
    suffix = next((suffix for suffix in _UNITS if key.endswith(suffix)), "")
    label = _LABELS.get(key) or key.removesuffix(suffix).replace("_", " ").capitalize()
    if _PRICE.fullmatch(key):
        return Quantity(label.removesuffix(" per"), f"{currency}/kWh" if currency else "per kWh", 4)
    if _FINE.fullmatch(key):
        return Quantity(label, "%" * bool(suffix), 2)
    if suffix:
        return Quantity(label, *_UNITS[suffix])
    if _MONEY.fullmatch(key):
        return Quantity(label, currency, 2)
    if _SHARE.fullmatch(key):
        return Quantity(label, "%", _SHARE_DECIMALS.get(key, 1), 100)
    return Quantity(label, is_identifier=key in _IDENTIFIERS or key.endswith("_bus"))


def price(currency: str) -> Quantity:
    return quantity("price", currency)


def local_time(time: str | datetime, timezone: str | None = None) -> str:
    times = pd.DatetimeIndex([time])
    return local_times(times.tz_convert(timezone) if timezone else times)[0]


def local_times(times: pd.DatetimeIndex, *, seconds: bool = False) -> list[str]:
    """Times as the clocks show them, with the zone's name in the hour that they show twice."""
    wall = times.tz_localize(None)
    written = np.datetime_as_string(wall.to_numpy(), unit="s" if seconds else "m").tolist()
    texts: list[str] = [MISSING if text == "NaT" else text.replace("T", " ") for text in written]
    if times.tz is not None:
        for at in np.flatnonzero(wall.tz_localize(times.tz, "NaT").isna() & wall.notna()):
            texts[at] += f" {times[at].tzname()}"
    return texts


def time_spans(
    starts: pd.DatetimeIndex, ends: pd.DatetimeIndex, seconds: bool = False
) -> list[str]:
    """Such as "2025-01-14 03:00 to 04:00". One end of a span may be unknown."""
    texts = []
    firsts, lasts = (local_times(times, seconds=seconds) for times in (starts, ends))
    for first, last, hours in zip(
        firsts, lasts, (ends - starts) / pd.Timedelta(hours=1), strict=True
    ):
        if math.isnan(hours):
            texts.append(f"until {last}" if first == MISSING else f"from {first}")
        else:
            texts.append(f"{first} to {last.partition(' ')[2] if hours <= 12 else last}")
    return texts


def duration(minutes: float) -> str:
    if minutes >= 2880 and minutes % 1440 == 0:
        return f"{minutes / 1440:,.0f} days"
    return f"{minutes / 60:,g} h" if minutes >= 60 else f"{minutes:g} min"


def printable(text: object, most: int = 2000) -> str:
    """The text on one line, cut to `most` characters."""
    whole = str(text)
    cut = whole if len(whole) <= most else whole[: most - 1] + "…"
    return _UNPRINTABLE.sub(lambda found: " " if found[0].isspace() else "\ufffd", cut)
