"""The benchmarks' scenarios, generated from a fixed seed."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import tomli_w

from mosaik_ev.core.shipped import SCENARIOS
from mosaik_ev.grid.loading import load_network

START = pd.Timestamp("2025-06-02 12:00")
HOUSEHOLD_KW, CONNECTION_KW = 4.0, 5.0  # per vehicle, on the single bus


def write(name: str, folder: Path) -> Path:
    """Make `feeder33`, `feeder33_v2g`, `bus-VEHICLES-DAYS`, `city`, `street` or `year-DAYS`.

    `village-STRATEGY` and `town` are on SimBench networks.
    `committed-VEHICLES` and `minimum-VEHICLES` add a generator or a minimum power to a single bus.
    """
    kind, *sizes = name.split("-")
    if kind.startswith("feeder33"):
        return SCENARIOS / kind
    folder = folder / name
    if not folder.exists():
        folder.mkdir()
        makers: dict[str, Any] = {
            "bus": _single_bus,
            "committed": _committed,
            "minimum": _minimum,
            "city": _city,
            "year": _year,
            "street": _street,
            "village": _village,
            "town": _town,
        }
        document = makers[kind](folder, *(int(size) if size.isdigit() else size for size in sizes))
        (folder / "scenario.toml").write_text(tomli_w.dumps(document), encoding="utf-8")
    return folder


def _single_bus(folder: Path, vehicles: int, days: int) -> dict[str, Any]:
    document, load_scale = _day_after_day(folder, vehicles, days, None)
    document["grid"]["max_import_kw"] = CONNECTION_KW * vehicles
    document["load"] = [{"power_kw": (HOUSEHOLD_KW * vehicles * load_scale).tolist()}]
    document["dispatch"] = {"gap": 1e-3}
    return document


def _committed(folder: Path, vehicles: int) -> dict[str, Any]:
    size = vehicles / 1000
    unit = {"min_kw": 100 * size, "max_kw": 300 * size, "cost_per_kwh": 0.2, "cost_per_hour": 10}
    unit |= {"hot_start_cost": 20, "min_up_hours": 2, "min_down_hours": 2}
    return _single_bus(folder, vehicles, 1) | {"generator": [unit], "dispatch": {"gap": 5e-3}}


def _minimum(folder: Path, vehicles: int) -> dict[str, Any]:
    document = _single_bus(folder, vehicles, 1) | {"dispatch": {"gap": 5e-3}}
    sessions = pd.read_csv(folder / "sessions.csv")
    sessions.assign(max_discharge_kw=0).to_csv(folder / "sessions.csv", index=False)
    document["fleet"][0]["min_power_kw"] = 4.14
    return document


def _city(folder: Path) -> dict[str, Any]:
    network = load_network("mv_oberrhein")
    buses = network.bus_index[np.unique(network.own.bus[network.own.is_load])]
    document, load_scale = _day_after_day(folder, 10_000, 1, buses)
    limits = {"vm_min_pu": 0.95, "vm_max_pu": 1.05}
    document["grid"] |= {"network": "mv_oberrhein", "load_scale": load_scale.tolist()} | limits
    return document


def _street(folder: Path) -> dict[str, Any]:
    """A car of 7.4 kW at each of the European test feeder's 55 houses, on that house's phase."""
    name = "ieee_european_lv_asymmetric"
    houses = load_network(name).net.asymmetric_load
    document, load_scale = _day_after_day(folder, len(houses), 1, None)
    phase = 1 + houses[["p_a_mw", "p_b_mw", "p_c_mw"]].to_numpy().argmax(axis=1)
    sessions = pd.read_csv(folder / "sessions.csv")
    sessions = sessions.assign(bus=houses.bus.to_numpy(), phase=phase, max_charge_kw=7.4)
    sessions.assign(max_discharge_kw=0).to_csv(folder / "sessions.csv", index=False)
    document["grid"] |= {"network": name, "load_scale": load_scale.tolist()}
    return document


def _year(_: Path, days: int) -> dict[str, Any]:
    price, load_scale = _profiles(days)
    return {
        "format": 1,
        "time": _time(days),
        "grid": {
            "network": "case33bw",
            "import_price": price.tolist(),
            "load_scale": load_scale.tolist(),
        },
        "fleet": [{"generate": {"vehicles": 200}}],
        "dispatch": {"strategy": "uncontrolled"},
    }


def _village(_: Path, strategy: str) -> dict[str, Any]:
    document = _on_simbench("1-LV-semiurb4--0-sw", "2016-01-01 00:00", 365, 50)
    return document | {"dispatch": {"strategy": strategy}}


def _town(_: Path) -> dict[str, Any]:
    heat = {"standard": "efh", "annual_kwh": 18_000, "outdoor_temperature": -2}
    pumps = {"buses": {}, "count": 2000, "max_kw": 4, "store_kwh": 20} | heat
    document = _on_simbench("1-MVLV-urban-all-0-sw", "2016-01-12 12:00", 1, 10_000)
    return document | {"heat_pump": [pumps]}


def _on_simbench(network: str, start: str, days: int, vehicles: int) -> dict[str, Any]:
    prices = ("17:00", "21:00", 0.42), ("22:00", "01:00", 0.2), ("01:00", "05:00", 0.14)
    periods = [{"start": begin, "end": end, "value": price} for begin, end, price in prices]
    return {
        "format": 1,
        "time": _time(days) | {"start": start},
        "grid": {"network": network, "import_price": {"default": 0.28, "periods": periods}},
        "fleet": [{"generate": {"vehicles": vehicles}}],
    }


def _day_after_day(folder: Path, vehicles: int, days: int, buses: Any) -> tuple[Any, Any]:
    """V2G vehicles that come home every evening and must leave at their highest state of charge."""
    rng, count = np.random.default_rng(7), vehicles * days
    day_h = 24 * np.repeat(np.arange(days), vehicles)

    def times(mean_h: float, deviation_h: float) -> Any:
        hours = day_h + mean_h + deviation_h * rng.standard_normal(count).clip(-2.5, 2.5)
        return (START + pd.to_timedelta(hours, unit="h")).round("min")

    rated_kw = rng.choice([7.4, 11.0], count)
    sessions = {
        "vehicle": [f"ev{number}" for number in range(vehicles)] * days,
        "arrival": times(6, 1.5),
        "departure": times(19, 1),
        "capacity_kwh": rng.choice([40, 60, 75], count),
        "soc_arrival": rng.uniform(0.35, 0.75, count).round(3),
        "max_charge_kw": rated_kw,
        "max_discharge_kw": rated_kw,
    }
    if buses is not None:
        sessions["bus"] = rng.choice(buses, count)
    pd.DataFrame(sessions).to_csv(folder / "sessions.csv", index=False)
    price, load_scale = _profiles(days)
    fleet = {"soc_target": 0.9, "soc_max": 0.9, "wear_cost_per_kwh": 0.03}
    document = {
        "format": 1,
        "time": _time(days),
        "grid": {"import_price": price.tolist()},
        "fleet": [{"sessions": "sessions.csv"} | fleet],
    }
    return document, load_scale


def _profiles(days: int) -> tuple[Any, Any]:
    """The price and the load of the example `feeder33`, repeated."""
    day = pd.read_csv(SCENARIOS / "feeder33" / "profiles.csv")
    return np.tile(day.price, days), np.tile(day.load_scale, days)


def _time(days: int) -> dict[str, Any]:
    start = f"{START:%Y-%m-%d %H:%M}"
    return {"start": start, "timezone": "Europe/Berlin", "step_minutes": 15, "hours": 24 * days}
