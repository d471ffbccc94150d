"""[[station]], [[outage]] and [dimming]."""

from typing import Self

from pydantic import Field, model_validator

from mosaik_ev.devices.placement import Device
from mosaik_ev.io.schema import Amount, ClockTime, Count, Element, Moment, Name, Positive, Table


class StationTable(Device):
    """Charge points that sessions share. Vehicles queue in order of arrival."""

    name: Name = Field(description="What the sessions' `station` column calls it.")
    points: Count | None = Field(None, gt=0, description="By default one for every vehicle.")
    point_kw: Positive | None = Field(None, description="The limit of each point, both ways.")
    max_kw: Amount | None = Field(None, description="The limit of all points together.")
    max_current_a: Positive | None = Field(
        None, description="Their limit on each phase. A network is then solved per phase."
    )
    swap_minutes: Amount | None = Field(
        None,
        description="A vehicle that has finished charging frees its point after this long. By "
        "default it holds the point until it leaves.",
    )
    swaps_at_once: Count | None = Field(
        None, gt=0, description="How many swaps the staff can do at a time. By default any number."
    )

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.points is None:
            self.refuse(["swap_minutes"], "without points")
        if not self.swap_minutes:
            self.refuse(["swaps_at_once"], "unless swap_minutes is above 0")
        return self


class OutageTable(Table):
    """With no element named, the connection to the main grid is lost."""

    name: Name | None = Field(None, description="Its name in `--set`.")
    start: Moment = Field(description="The start of a step.")
    hours: Positive = Field(description="A whole number of steps.")
    lines: list[Element] = Field([], description="Lines that fail, by index or name.")
    transformers: list[Element] = Field([], description='Transformers, likewise or as "trafo3w 0".')
    switches: list[Element] = Field([], description="Switches that open.")
    close_switches: list[Element] = Field([], description="Open switches that close meanwhile.")
    close_lines: list[Element] = Field([], description="Lines out of service that do likewise.")
    announced: bool = Field(False, description="Whether the dispatcher knows of it beforehand.")

    @model_validator(mode="after")
    def _check(self) -> Self:
        closes = self.close_switches or self.close_lines
        if closes and not (self.lines or self.transformers or self.switches):
            raise ValueError(
                "it closes a tie, so name the lines, transformers or switches that open"
            )
        return self


class DimmingTable(Table):
    """The network operator caps chargers, heat pumps and storage units, on top of any strategy."""

    floor_kw: Amount = Field(description="What each dimmed device may still draw.")
    windows: list[tuple[ClockTime, ClockTime]] = Field(
        [], description='Daily clock times, such as `[["17:00", "19:00"]]`. They may wrap midnight.'
    )
    on_violation: bool = Field(
        False, description="Also dim the devices that add to a violated limit of the network."
    )
    joint_floor: bool = Field(
        False,
        description="The devices at each bus are one home and share its floor.",
    )

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not self.windows and not self.on_violation:
            raise ValueError("nothing is dimmed: give windows, or on_violation = true")
        if any(start == end for start, end in self.windows):
            raise ValueError('a window ends as it starts; the whole day is ["00:00", "24:00"]')
        return self
