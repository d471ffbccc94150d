"""Loss against the time at which an outage starts."""

from collections.abc import Iterator

from mosaik_ev.report.page import Section, Table
from mosaik_ev.report.studies.view import StudyView


def outages(study: StudyView) -> Iterator[Section]:
    yield Section("Trials", [Table(name, table) for name, table in study.tables.items()])
