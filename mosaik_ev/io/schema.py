"""The base class and the value types of a scenario's tables."""

import re
from collections.abc import Iterable
from datetime import date, datetime, time
from itertools import pairwise
from typing import Annotated, Any, Literal, get_args

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, PlainValidator

from mosaik_ev.io.objects import KEEP_OBJECT

LARGEST = 1e15  # beyond any real quantity, and far from overflow in products

Weekday = Literal["mon", "tue", "wed", "thu", "fri", "sat", "sun"]
WEEK: tuple[str, ...] = get_args(Weekday)
_FULL_NAMES = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
_GROUPS = {"weekdays": WEEK[:5], "weekend": WEEK[5:], "weekends": WEEK[5:]}


class Table(BaseModel):
    """A table of the file. Its checks raise ValueError, which pydantic collects."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    def given(self, *keys: str) -> list[str]:
        """Those of these keys that the user wrote."""
        return [key for key in keys if key in self.model_fields_set]

    def refuse(self, keys: Iterable[str], reason: str) -> None:
        """Keys that would have no effect are an error."""
        if useless := self.given(*keys):
            verb = "has" if len(useless) == 1 else "have"
            raise ValueError(f"{' and '.join(useless)} {verb} no effect {reason}")

    def one_of(self, *keys: str) -> str:
        chosen = self.given(*keys)
        if len(chosen) != 1:
            found = f", not {' and '.join(chosen)}" if chosen else ""
            raise ValueError(f"give exactly one of {', '.join(keys)}{found}")
        return chosen[0]

    def in_order(self, *keys: str) -> None:
        """Of those keys that hold a number, none may exceed a later one."""
        known = [(key, v) for key in keys if isinstance(v := getattr(self, key), int | float)]
        for (low, least), (high, most) in pairwise(known):
            if least > most:
                raise ValueError(f"{low} ({least:g}) is above {high} ({most:g})")


def _index_or_name(value: Any) -> int | str:
    if isinstance(value, bool) or not isinstance(value, int | str):
        raise ValueError("give an index as a whole number, or a name in quotes")
    return value


def _moment(value: Any) -> datetime:
    if isinstance(value, datetime):
        return value
    if isinstance(value, date):
        return datetime.combine(value, time())
    try:
        text = re.sub(r"^(\d{4})/(\d\d)/", r"\1-\2-", value.strip())
        return datetime.fromisoformat(re.sub(r"([ T])(\d:)", r"\g<1>0\2", text))
    except (AttributeError, ValueError):
        raise ValueError(f'write {value!r} as a date and time like "2025-01-06 18:00"') from None


def _hour_of_day(value: Any) -> float:
    found = re.fullmatch(r"([0-9]{1,2}):([0-5][0-9])(:00)?", str(value).strip())
    if not found or (hour := int(found[1]) + int(found[2]) / 60) > 24:
        raise ValueError(f'write {value!r} as a clock time from "00:00" to "24:00"')
    return hour


def _weekdays(value: object) -> object:
    """Accept full names, `weekdays`, `weekend` and ranges like `mon-fri`."""
    names = [value] if isinstance(value, str) else value
    if not isinstance(names, list | tuple):
        return value
    days: list[str] = []
    for name in (str(name).strip().lower() for name in names):
        ends = [end[:3] if end in _FULL_NAMES else end for end in name.split("-")]
        if len(ends) <= 2 and set(ends) <= set(WEEK):
            first, last = WEEK.index(ends[0]), WEEK.index(ends[-1])
            days += [WEEK[(first + day) % 7] for day in range((last - first) % 7 + 1)]
        else:
            days += _GROUPS.get(name, [name])
    return days


def _not_a_flag(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("give a number, not true or false")
    return value


Number = Annotated[float, Field(strict=True, ge=-LARGEST, le=LARGEST)]
Amount = Annotated[float, Field(strict=True, ge=0, le=LARGEST)]
Positive = Annotated[float, Field(strict=True, gt=0, le=LARGEST)]
Share = Annotated[float, Field(strict=True, ge=0, le=1)]
Fraction = Annotated[float, Field(strict=True, gt=0, le=1)]
Voltage = Annotated[float, Field(strict=True, gt=0, le=2)]
Count = Annotated[int, Field(ge=0, lt=2**64), BeforeValidator(_not_a_flag)]
Name = Annotated[str, Field(min_length=1, max_length=200), KEEP_OBJECT]
Element = Annotated[int | str, PlainValidator(_index_or_name)]
Moment = Annotated[datetime, PlainValidator(_moment)]
ClockTime = Annotated[float, PlainValidator(_hour_of_day)]
Weekdays = Annotated[list[Weekday], BeforeValidator(_weekdays), Field(min_length=1)]
