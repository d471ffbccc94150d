"""Turning all that is wrong with a scenario into one message, with files, lines and remedies."""

import difflib
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, get_args

from pydantic import BaseModel, ValidationError

from mosaik_ev.core.errors import InputError
from mosaik_ev.io.keys import Key, Problem, dotted
from mosaik_ev.io.objects import ObjectName
from mosaik_ev.scenario.model import Source
from mosaik_ev.scenario.toml_file import key_lines, read_text

_MOST_SHOWN = 30


def refusal(problems: Sequence[Problem], source: Source) -> InputError:
    """Return one `InputError` that lists the problems, each with its file, line and key."""
    try:
        lines = key_lines(read_text(source.path)) if source.path else {}
    except InputError:
        lines = {}
    texts = list(dict.fromkeys(_located(problem, source, lines) for problem in problems))
    if len(texts) == 1:
        return InputError(texts[0])
    more = [f"and {len(texts) - _MOST_SHOWN} more"] if len(texts) > _MOST_SHOWN else []
    return InputError("\n".join([f"{len(texts)} problems:", *texts[:_MOST_SHOWN], *more]))


def _located(problem: Problem, source: Source, lines: Mapping[Key, int]) -> str:
    key = problem.key
    if not key:
        return problem.text
    where = source.path.name if source.path else "the scenario"
    if any(key[: len(given)] == given[: len(key)] for given in source.overridden if given):
        where += ", as overridden"
    elif known := [lines[key[:n]] for n in range(len(key), 0, -1) if key[:n] in lines]:
        where += f", line {known[0]}"
    return f"{where}: {dotted(key)}: {problem.text}"


def explain(
    error: ValidationError,
    model: type[BaseModel],
    source: Source,
    prefix: Key = (),
    others: Sequence[str] = (),
) -> InputError:
    """Pydantic's findings in the user's terms. `prefix` is where `model` sits in the document.

    `others` are keys beside the model's own, which something else checks.
    """
    found = error.errors(include_url=False)
    problems: dict[Key, list[str]] = {}
    meant: set[Key] = set()
    for detail in sorted(found, key=lambda detail: detail["type"] == "missing"):
        key, owner = _follow(model, detail["loc"])
        if detail["type"] == "extra_forbidden":
            nearest = _nearest(str(key[-1]), [*owner.model_fields, *(() if key[1:] else others)])
            meant |= {(*key[:-1], nearest)}
            text = "unknown key; " + _remedy(str(key[-1]), nearest, owner, model, len(key))
        elif detail["type"] == "missing" and key in meant:
            continue
        else:
            text = _reworded(detail)
        problems.setdefault(key, []).append(text)
    listed = [Problem((*prefix, *key), texts[0]) for key, texts in problems.items()]
    return refusal(listed, source)


def with_series_tables(value: Any, model: type[BaseModel], key: Key = ()) -> Any:
    """Write each pandas object that stands for a whole series as `{ file = object }`."""
    if isinstance(value, dict):
        return {name: with_series_tables(v, model, (*key, name)) for name, v in value.items()}
    if isinstance(value, list) and value and isinstance(value[0], dict):
        return [with_series_tables(v, model, (*key, index)) for index, v in enumerate(value)]
    if isinstance(value, ObjectName):
        field = _follow(model, key)[1].model_fields.get(str(key[-1]))
        if field and any("file" in table.model_fields for table in tables_in(field.annotation)):
            return {"file": value}
    return value


def tables_in(annotation: Any) -> Iterator[type[BaseModel]]:
    """The tables that a key of this type can hold."""
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
    for argument in get_args(annotation):
        yield from tables_in(argument)


def _follow(model: type[BaseModel], location: Key) -> tuple[Key, type[BaseModel]]:
    """Drop pydantic's names for the members of unions, and find the table that holds the key."""
    key: Key = ()
    candidates, owner = [model], model
    for part in location:
        if isinstance(part, str) and _names_a_type(part) and part != location[0]:
            if part == "<tariff>":
                candidates = [table for table in candidates if "periods" in table.model_fields]
            continue
        key += (part,)
        if isinstance(part, str) and candidates:
            owner = next((t for t in candidates if part in t.model_fields), candidates[0])
            field = owner.model_fields.get(part)
            candidates = list(tables_in(field.annotation)) if field else []
    return key, owner


def _names_a_type(part: str) -> bool:
    plain = ("str", "int", "float", "bool", "constrained-float", "constrained-str")
    return part.startswith("<") or part.endswith("]") or part in plain


def _nearest(key: str, known: list[str]) -> str:
    wanted = key[:100].lower().replace("-", "_").replace(" ", "_")
    longer = [name for name in known if name.startswith(f"{wanted}_")]
    close = difflib.get_close_matches(wanted, longer or known, n=1, cutoff=0 if longer else 0.6)
    return close[0] if close else ""


def _remedy(
    key: str, nearest: str, owner: type[BaseModel], model: type[BaseModel], depth: int
) -> str:
    homes = [f"in [{name}]" for name in _homes(model, key)]
    if depth > 1 and key in model.model_fields:
        homes.append("at the top, before any table")
    remedies = [f"did you mean {nearest}?"] if nearest else []
    if homes:
        remedies.append(f"{key} belongs {' or '.join(homes[:4])}")
    return " Or: ".join(remedies) or f"the keys here are {', '.join(owner.model_fields)}"


def _homes(model: type[BaseModel], key: str, depth: int = 2) -> Iterator[str]:
    for name, field in model.model_fields.items():
        tables = list(tables_in(field.annotation))
        if len(tables) == 1 and depth and key not in ("name", "min", "max"):
            if key in tables[0].model_fields:
                yield name
            yield from (f"{name}.{inner}" for inner in _homes(tables[0], key, depth - 1))


def _reworded(detail: Mapping[str, Any]) -> str:
    kind, value = detail["type"], detail.get("input")
    if kind == "missing":
        return "is missing"
    if kind == "string_too_short":
        return "is empty; give it a value, or leave it out"
    if kind == "value_error":
        return str(detail["ctx"]["error"])
    if kind == "list_type" and isinstance(value, dict):
        return "must be a list; write its table with double brackets, as [[name]]"
    if kind in ("model_type", "dict_type", "model_attributes_type"):
        return "must be one table" + ("; use single brackets" if isinstance(value, list) else "")
    text = str(detail["msg"]).replace("Input should", "must").replace("a valid", "a")
    text = text.replace("a integer", "an integer")
    if isinstance(value, dict | list):
        return text
    if kind == "less_than_equal" and detail["ctx"]["le"] == 1 and detail["input"] <= 100:
        return f"{text}, not {value!r}; shares are written from 0 to 1, not in percent"
    quoted = kind == "float_type" and isinstance(value, str)
    return f"{text}{' with no quotes or unit' * quoted}, not {repr(value)[:80]}"
