"""The report of one run. A section is a function of the run, listed in `SECTIONS`."""

from collections.abc import Callable, Iterable
from dataclasses import replace

from mosaik_ev.report.page import Block, Page, Section
from mosaik_ev.report.run.controllers import controllers
from mosaik_ev.report.run.cost import cost
from mosaik_ev.report.run.dimming import dimming
from mosaik_ev.report.run.inputs import inputs
from mosaik_ev.report.run.loading import loading
from mosaik_ev.report.run.network import network
from mosaik_ev.report.run.opening import run_opening
from mosaik_ev.report.run.outages import outages
from mosaik_ev.report.run.phases import phases
from mosaik_ev.report.run.power import power
from mosaik_ev.report.run.reactive_power import reactive_power
from mosaik_ev.report.run.stations import stations
from mosaik_ev.report.run.transformers import transformers
from mosaik_ev.report.run.trips import stranded_trips
from mosaik_ev.report.run.units import units
from mosaik_ev.report.run.vehicles import vehicles
from mosaik_ev.report.run.view import Run
from mosaik_ev.report.run.violations import violations
from mosaik_ev.report.run.voltage import voltage
from mosaik_ev.report.run.voltage_quality import voltage_quality
from mosaik_ev.results import RunTables

__all__ = ["SECTIONS", "describe_run", "run_opening"]

SECTIONS: dict[str, Callable[[Run], Iterable[Block]]] = {
    "Power": power,
    "Violations": violations,
    "Stranded trips": stranded_trips,
    "Outages": outages,
    "Phases": phases,
    "Voltage": voltage,
    "Voltage quality": voltage_quality,
    "Taps and shunts": controllers,
    "Reactive power": reactive_power,
    "Loading": loading,
    "Transformers": transformers,
    "Network": network,
    "Vehicles": vehicles,
    "Stations": stations,
    "Dimming": dimming,
    "Units": units,
    "Cost": cost,
    "Inputs": inputs,
}
"""Each yields its blocks, and none if the run lacks its subject."""


def describe_run(results: RunTables) -> Page:
    run = Run(results)
    sections = [Section(title, list(blocks(run))) for title, blocks in SECTIONS.items()]
    return replace(run_opening(results), sections=[s for s in sections if s.blocks])
