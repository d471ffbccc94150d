"""[[station]], [[outage]] and [dimming]."""

from typing import Self

from pydantic import Field, model_validator

from mosaik_ev.devices.placement import Device
from mosaik_ev.io.schema import Amount, ClockTime, Count, Element, Moment, Name, Positive, Table


class StationTable(Device):
    """Charge points that sessions share. Vehicles queue in order of arrival."""

    name: Name = Field(
        description="The name by which a fleet, or a file's column `station`, refers to it."
    )
    points: Count | None = Field(
        None, gt=0, description="The number of charge points. The default is one for every vehicle."
    )
    point_kw: Positive | None = Field(
        None, description="The power limit of each point, for charging and discharging."
    )
    max_kw: Amount | None = Field(None, description="The power limit of all points together.")
    max_current_a: Positive | None = Field(
        None,
        description="The current limit of all points together on each phase, which they keep at "
        "the actual voltage. A network is then solved per phase. Above 1 pu, a station that "
        "swaps vehicles gives only the power that this current has at nominal voltage, and so do "
        "plans for chargers with a minimum power. At a full station with mixed phases and "
        "dispatched reactive power, a plan can miss a few Wh.",
    )
    swap_minutes: Amount | None = Field(
        None,
        description="The time after which a vehicle that has finished charging frees its point. "
        "By default, it keeps the point until it leaves.",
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

    name: Name | None = Field(None, description="The outage's name, for `--set`.")
    start: Moment = Field(description="When the outage begins. It must be the start of a step.")
    hours: Positive = Field(description="How long it lasts. It must be a whole number of steps.")
    lines: list[Element] = Field([], description="The lines that fail, by index or name.")
    transformers: list[Element] = Field(
        [], description='The transformers that fail, by index, name or a label such as "trafo3w 0".'
    )
    switches: list[Element] = Field([], description="The switches that open.")
    close_switches: list[Element] = Field(
        [], description="The open switches that close during the outage."
    )
    close_lines: list[Element] = Field(
        [], description="The lines out of service that are connected during the outage."
    )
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

    floor_kw: Amount = Field(description="The power that each dimmed device may still draw.")
    windows: list[tuple[ClockTime, ClockTime]] = Field(
        [],
        description='The daily periods of dimming, such as `[["17:00", "19:00"]]`. A period may '
        "cross midnight. It must begin and end on a step.",
    )
    on_violation: bool = Field(
        False, description="Whether to dim the devices that contribute to a violated network limit."
    )
    joint_floor: bool = Field(
        False,
        description="Whether the devices at one bus count as one home and share a joint floor. A "
        "home with n devices keeps `floor_kw` times (1 + (n - 1) g) in all. The factor g is 0.8 "
        "for two devices, and falls by 0.05 for each further one to 0.45. Power that is "
        "generated at the bus comes on top. Heat pumps are served first, then vehicles, and then "
        "storage units. In `windows`, only `optimal`, `rolling` and `cheapest` plan for the "
        "joint floor, and other strategies are capped by it.",
    )

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not self.windows and not self.on_violation:
            raise ValueError("nothing is dimmed: give windows, or on_violation = true")
        if any(start == end for start, end in self.windows):
            raise ValueError('a window ends as it starts; the whole day is ["00:00", "24:00"]')
        return self
