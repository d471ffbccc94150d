"""The [forecast] table: the forecasts of a controller without perfect foresight."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Literal

from pydantic import Field, model_validator

from mosaik_ev.core.arrays import Floats
from mosaik_ev.core.clock import Clock
from mosaik_ev.io.notes import Notes
from mosaik_ev.io.schema import Amount, Count, Fraction, Share, Table
from mosaik_ev.io.series import Kind, Series, read_series

Method = Literal["exact", "given", "persistence", "similar_days", "error"]
Arrivals = Literal["declared", "none", "recent", "timetable"]

_METHOD_OF_KEY = {
    "series": "given",
    "days": "similar_days",
    "history": "similar_days",
    "history_days": "similar_days",
    "error": "error",
    "correlation_hours": "error",
}


class ForecastMethodTable(Table):
    """How one quantity is forecast. The name of a method alone stands for the table."""

    method: Method = Field(
        "exact",
        description="The forecasting method. By default, it follows from the other keys that you "
        'give. `"persistence"` repeats the latest value. `"similar_days"` takes the mean at that '
        "time of the last working days or weekend days, and can begin from a `history`.",
    )
    series: Series | None = Field(None, description="Your own forecast, for the whole horizon.")
    days: Count = Field(7, ge=1, le=366, description="How many similar days are averaged.")
    history: Series | None = Field(
        None, description="The values before the horizon, which `similar_days` then uses too."
    )
    history_days: Count = Field(
        7, ge=1, le=366, description="How many days before the horizon `history` covers."
    )
    error: Share = Field(0.0, description="The standard deviation of a simulated relative error.")
    correlation_hours: Amount = Field(1.0, description="The correlation time of that error.")

    @model_validator(mode="before")
    @classmethod
    def _name_the_method(cls, given: Any) -> Any:
        if isinstance(given, str):
            given = {"method": given}
        if not isinstance(given, Mapping):
            return given
        keys = [key for key in _METHOD_OF_KEY if key in given]
        method = given.get("method", _METHOD_OF_KEY[keys[0]] if keys else "exact")
        for key in keys:
            if _METHOD_OF_KEY[key] != method:
                raise ValueError(f'{key} does not go with the method "{method}"; leave one out')
        needed = {"given": "series", "error": "error"}.get(str(method))
        if needed and needed not in given:
            raise ValueError(f'the method "{method}" needs the key {needed}')
        if "history_days" in given and "history" not in given:
            raise ValueError("history_days needs the key history")
        return {**given, "method": method}


class ForecastTable(Table):
    """The forecasts that `rolling`, or your own strategy, uses. By default they are exact."""

    load: ForecastMethodTable = Field(
        default_factory=ForecastMethodTable.model_construct,
        description="The forecast of all loads. A series gives their total in kW.",
    )
    renewables: ForecastMethodTable = Field(
        default_factory=ForecastMethodTable.model_construct,
        description="The forecast of available renewable power. A series gives the total of all "
        "`[[renewable]]` tables in kW.",
    )
    import_price: ForecastMethodTable = Field(
        default_factory=ForecastMethodTable.model_construct,
        description="The forecast of `grid.import_price`.",
    )
    export_price: ForecastMethodTable = Field(
        default_factory=ForecastMethodTable.model_construct,
        description="The forecast of `grid.export_price`.",
    )
    arrivals: Arrivals = Field(
        "declared",
        description="The future arrivals that `rolling` plans for. `declared` means the trips in "
        "a file and each driver's next trip. `recent` adds arrivals like the recent ones, and "
        "`timetable` adds all generated trips. Recent means those of the day before. On a "
        "log's first day, it means those of the last three hours.",
    )
    risk: Fraction = Field(
        0.05,
        description="The probability that `rolling` accepts of a driver leaving before charging "
        "is complete, or of new arrivals needing more headroom than it keeps. A "
        "higher risk is cheaper, and 1 keeps no margin.",
    )


@dataclass(frozen=True, eq=False)
class ForecastMethod:
    method: Method = "exact"
    series: Floats | None = None  # per step of the whole run
    days: int = 7
    error: float = 0.0
    correlation_hours: float = 1.0
    history: Floats | None = None  # per step, up to the run's start


@dataclass(frozen=True, eq=False)
class Forecast:
    load: ForecastMethod = field(default_factory=ForecastMethod)
    renewables: ForecastMethod = field(default_factory=ForecastMethod)
    import_price: ForecastMethod = field(default_factory=ForecastMethod)
    export_price: ForecastMethod = field(default_factory=ForecastMethod)
    arrivals: Arrivals = "declared"
    risk: float = 0.05

    @property
    def methods(self) -> tuple[ForecastMethod, ...]:
        return self.load, self.renewables, self.import_price, self.export_price


def read_forecast(
    table: ForecastTable, clock: Clock, folder: Path, notes: Notes, currency: str | None
) -> Forecast:
    def read_method(name: str, kind: Kind) -> ForecastMethod:
        given: ForecastMethodTable = getattr(table, name)

        def read(key: str, over: Clock) -> Floats | None:
            if (spec := getattr(given, key)) is None:
                return None
            key = f"forecast.{name}.{key}"
            return read_series(spec, kind, over, folder, notes, key=key, currency=currency)

        steps = given.history_days * 86_400 // clock.step_seconds
        if isinstance(given.history, list) and "history_days" not in given.model_fields_set:
            steps = max(len(given.history), 1)
        history = read("history", replace(clock, start=clock.time_of(-steps), steps=steps))
        series = read("series", clock)
        return ForecastMethod(
            given.method, series, given.days, given.error, given.correlation_hours, history
        )

    return Forecast(
        load=read_method("load", Kind.POWER),
        renewables=read_method("renewables", Kind.POWER),
        import_price=read_method("import_price", Kind.PRICE),
        export_price=read_method("export_price", Kind.PRICE),
        arrivals=table.arrivals,
        risk=table.risk,
    )
