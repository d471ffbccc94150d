"""A study's table in the scenario file."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, TypeVar

from pydantic import ValidationError

from mosaik_ev.core.errors import InputError
from mosaik_ev.io.schema import Table
from mosaik_ev.scenario.model import Scenario
from mosaik_ev.scenario.overrides import plain
from mosaik_ev.scenario.problems import explain, with_series_tables


class StudySettings(Table):
    """The base of every study's table."""


Settings = TypeVar("Settings", bound=StudySettings)


def read_settings(
    scenario: Scenario, table: str, model: type[Settings], given: Mapping[str, Any]
) -> Settings:
    """Check a study's table, with the caller's keyword arguments in place of its keys."""
    written = written_table(scenario, table, given)
    try:
        return model.model_validate(with_series_tables(written, model))
    except ValidationError as error:
        overridden = (*scenario.source.overridden, *((table, key) for key in given))
        source = replace(scenario.source, overridden=overridden)
        raise explain(error, model, source, prefix=(table,)) from None


def written_table(scenario: Scenario, table: str, given: Mapping[str, Any]) -> dict[str, Any]:
    """Return a study's table with `given`, unchecked and in TOML's types. None removes a key."""
    written = scenario.source.document.get(table, {})
    if not isinstance(written, Mapping):
        raise InputError(f"{scenario.source.path or 'The scenario'}: write {table} as [{table}].")
    return dict(plain({**written, **given}, table))


def distinct(names: list[Any]) -> list[Any]:
    """A validator for lists in which nothing may come twice."""
    for position, name in enumerate(names):
        if name in names[:position]:
            raise ValueError(f"{name!r} is listed twice")
    return names
