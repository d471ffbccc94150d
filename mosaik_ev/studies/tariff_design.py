"""Peak, flat and valley periods from k-means on the net load."""

import itertools
from typing import Any, Self

import numpy as np
import pandas as pd
import tomli_w
from pydantic import Field, model_validator

from mosaik_ev.core.arrays import Floats, Ints
from mosaik_ev.core.clock import Clock
from mosaik_ev.core.errors import InputError
from mosaik_ev.core.listing import counted
from mosaik_ev.devices.vehicles.fleet_run import uncontrolled
from mosaik_ev.io.schema import Count, Number, Share
from mosaik_ev.scenario.loading import ScenarioLike, as_scenario
from mosaik_ev.scenario.model import Scenario
from mosaik_ev.studies.bundle import scenario_folder
from mosaik_ev.studies.cases import checked
from mosaik_ev.studies.result import Study
from mosaik_ev.studies.settings import StudySettings, read_settings

PERIODS = ("valley", "flat", "peak")
DAY_MINUTES = 1440
_FLAT = 1


class TariffSettings(StudySettings):
    price: Number | None = Field(
        None,
        description="The price of the flat period. The default is the scenario's mean import "
        "price.",
    )
    spread: Share = Field(
        0.5, description="The peak and valley prices lie this share above and below `price`."
    )
    prices: tuple[Number, Number, Number] | None = Field(
        None,
        description="Instead of `price` and `spread`, a list of the valley, flat and peak prices.",
    )
    block_minutes: Count = Field(
        60, ge=1, description="The length of the blocks of which the periods are made."
    )
    with_vehicles: bool = Field(
        False, description="Whether the net load includes uncontrolled charging."
    )
    key: str = Field(
        "grid.import_price",
        description='The price key that gets the tariff. "tariff.import_price" is the price that '
        "owners pay.",
    )

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.prices is not None:
            self.refuse(["price", "spread"], "with prices")
        if DAY_MINUTES % self.block_minutes:
            raise ValueError(f"block_minutes must divide a day of {DAY_MINUTES} minutes")
        return self


def tariff_design(scenario: ScenarioLike, **given: Any) -> Study:
    """Derive a time-of-use tariff with three periods from the net load.

    Parameters
    ----------
    scenario
        A `Scenario`, or anything that `load_scenario` takes.
    given
        Keyword arguments that replace the keys of the table `[tariff_design]`.

    Returns
    -------
    A `Study` with the file tariff.toml, and a folder `scenario` that uses the tariff. The summary
    has `centres_kw`, `prices`, and `tariff`, which any price key takes.

    Tables
    ------
    periods
        One row per period of the day: `period`, `start`, `end` and `price`.
    steps
        One row per step: `time`, `net_load_kw`, `period` and `price`.

    Raises
    ------
    InputError
        If the scenario or the study's keys are invalid. The net load must take at least three
        values.
    """
    scenario = as_scenario(scenario)
    settings = read_settings(scenario, "tariff_design", TariffSettings, given)
    clock, prices = scenario.clock, prepare(scenario, settings)
    customers_kw = scenario.units.loads_left_alone_kw(clock.steps).sum(axis=1)
    net_load_kw = scenario.base_net_load_kw + customers_kw
    if settings.with_vehicles:
        net_load_kw = net_load_kw + scenario.fleet.total_kw(uncontrolled(scenario.fleet).power_kw)
    day_kw = _mean_day(net_load_kw, clock, settings.block_minutes)
    known = ~np.isnan(day_kw)
    level = np.full(len(day_kw), _FLAT)
    level[known] = three_means(day_kw[known])
    periods = _periods(level, settings.block_minutes, prices)
    tariff = {
        "default": prices[_FLAT],
        "periods": [
            {"start": row.start, "end": row.end, "value": row.price}
            for row in periods[periods["period"] != "flat"].itertuples()
        ],
    }
    priced = checked(scenario, {settings.key: tariff}, "[tariff_design] key")
    step_level = level[_minute_of_day(clock) // settings.block_minutes]
    steps = {
        "time": clock.times,
        "net_load_kw": net_load_kw,
        "period": np.array(PERIODS)[step_level],
        "price": np.array(prices)[step_level],
    }
    partial = "The horizon is shorter than a day. The hours outside it have the flat price."
    summary = {
        "headline": _headline(periods),
        "centres_kw": {
            p: float(day_kw[known & (level == i)].mean()) for i, p in enumerate(PERIODS)
        },
        "prices": dict(zip(PERIODS, prices, strict=True)),
        "tariff": tariff,
        "settings": settings.model_dump(mode="json"),
        "warnings": [] if known.all() else [partial],
    }
    files = scenario_folder(priced)
    files["tariff.toml"] = _as_toml(settings.key, tariff).encode()
    tables = {"periods": periods, "steps": pd.DataFrame(steps)}
    return Study.of("tariff_design", scenario, summary, tables, files=files)


def prepare(scenario: Scenario, settings: TariffSettings) -> tuple[float, ...]:
    """The valley, flat and peak prices."""
    if not settings.key.endswith(("import_price", "export_price")):
        raise InputError(
            f"[tariff_design] key is {settings.key!r}, which is no price. Name one, such as "
            "grid.import_price or tariff.import_price."
        )
    return _prices(scenario, settings)


def three_means(values: Floats) -> Ints:
    """The k-means clusters for k = 3, numbered from the lowest.

    In one dimension the clusters are intervals, so trying every pair of boundaries finds the global
    optimum. Lloyd's algorithm (1982) would find a local one that depends on its start.
    """
    levels, which, counts = np.unique(values.round(9), return_inverse=True, return_counts=True)
    if len(levels) < 3:
        raise InputError(
            f"[tariff_design] the net load takes only {counted(len(levels), 'different value')} "
            "in a day, and three periods need three. Give the scenario a load that varies."
        )
    size = np.r_[0, np.cumsum(counts)]
    total = np.r_[0, np.cumsum(counts * (levels - values.mean()))]
    low, high = (edge + 1 for edge in np.triu_indices(len(levels) - 1, k=1))
    # Minimising the sum of squares within the clusters maximises that between them.
    between = sum(
        (total[stop] - total[start]) ** 2 / (size[stop] - size[start])
        for start, stop in ((0 * low, low), (low, high), (high, 0 * low - 1))
    )
    best = np.argmax(between)
    return np.digitize(which, [low[best], high[best]])


def _prices(scenario: Scenario, settings: TariffSettings) -> tuple[float, ...]:
    if settings.prices is not None:
        return settings.prices
    flat = float(scenario.prices.import_price.mean()) if settings.price is None else settings.price
    if flat <= 0:
        raise InputError(
            f"[tariff_design] a spread needs a price above 0, not {flat:g}. Give price or prices."
        )
    return tuple(round(flat * (1 + side * settings.spread), 10) for side in (-1, 0, 1))


def _minute_of_day(clock: Clock) -> Ints:
    return np.floor(clock.hour_of_day * 60 + 1e-6).astype(np.int64)


def _mean_day(power_kw: Floats, clock: Clock, block_minutes: int) -> Floats:
    """The mean power in each block of the local day; NaN where the horizon never reaches it."""
    minutes = np.arange(max(clock.step_seconds // 60, 1))
    block = ((_minute_of_day(clock)[:, None] + minutes) % DAY_MINUTES // block_minutes).ravel()
    blocks = DAY_MINUTES // block_minutes
    counts = np.bincount(block, minlength=blocks)
    sums = np.bincount(block, power_kw.repeat(len(minutes)), minlength=blocks)
    return np.asarray(sums / np.where(counts > 0, counts, np.nan))


def _periods(level: Ints, block_minutes: int, prices: tuple[float, ...]) -> pd.DataFrame:
    edges = [0, *(np.flatnonzero(np.diff(level)) + 1).tolist(), len(level)]

    def clock_time(block: int) -> str:
        return "{:02}:{:02}".format(*divmod(block * block_minutes, 60))

    rows = [
        (PERIODS[level[start]], clock_time(start), clock_time(end), prices[level[start]])
        for start, end in itertools.pairwise(edges)
    ]
    return pd.DataFrame(rows, columns=["period", "start", "end", "price"])


def _as_toml(key: str, tariff: dict[str, Any]) -> str:
    """The tariff under its key. A fleet's goes below that [[fleet]], so it names none."""
    parts = key.split(".")
    table = tariff
    for part in reversed(["fleet", *parts[-2:]] if parts[0] == "fleet" else parts):
        table = {part: table}
    return tomli_w.dumps(table)


def _headline(periods: pd.DataFrame) -> str:
    spans = (periods["start"] + "-" + periods["end"]).groupby(periods["period"]).agg(", ".join)
    return f"The peak is {spans['peak']}, and the valley is {spans['valley']}."
