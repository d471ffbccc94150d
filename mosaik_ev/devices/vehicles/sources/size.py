"""How large all fleets are together. Generated ones are estimated before anything is drawn."""

from collections.abc import Sequence
from dataclasses import astuple, dataclass

import numpy as np

from mosaik_ev.core import sizes
from mosaik_ev.core.clock import Clock
from mosaik_ev.devices.vehicles.fleet import step_spans
from mosaik_ev.devices.vehicles.sessions import Sessions
from mosaik_ev.devices.vehicles.sources.generated import changed_by_holidays, drawn_days, habits_of
from mosaik_ev.devices.vehicles.sources.reading import FleetReading
from mosaik_ev.devices.vehicles.sources.run_in import run_in_clock
from mosaik_ev.devices.vehicles.travel import Habits, plugged_hours_a_day
from mosaik_ev.devices.vehicles.travel_tables import GenerateTable

_SURE_SHARE = 0.9  # a fleet this near to the limit on vehicle-steps is drawn, and then counted


@dataclass(frozen=True)
class FleetSize:
    sessions: float = 0.0
    vehicle_steps: float = 0.0
    drawn_sessions: float = 0.0

    @classmethod
    def of(cls, columns: Sessions, clock: Clock) -> "FleetSize":
        spans = step_spans(columns.arrival_h, columns.departure_h, clock.steps, clock.step_hours)
        return cls(len(columns), float(spans[1].sum()))

    def __add__(self, other: "FleetSize") -> "FleetSize":
        return FleetSize(*np.add(astuple(self), astuple(other)))

    def check(self) -> None:
        """Raise an `InputError` if a limit is exceeded."""
        fewer = "use fewer vehicles or days, or [fleet.aggregate]"
        sizes.check_size(self.sessions, sizes.MAX_SESSIONS, "sessions in all fleets", fewer)
        what = "generated sessions, with the days around the horizon,"
        sizes.check_size(self.drawn_sessions, sizes.MAX_DRAWN_SESSIONS, what, fewer)
        what, remedy = "vehicle-steps", "use longer steps, fewer hours or fewer vehicles"
        sizes.check_size(self.vehicle_steps, sizes.MAX_VEHICLE_STEPS, what, remedy)


def expected_size(fleets: Sequence[FleetReading], held_up: Sequence[FleetReading]) -> FleetSize:
    """The sum over the generated fleets, and over the earlier days that are simulated for some."""
    horizons = [(fleet.table.generate, fleet.inputs.clock) for fleet in fleets]
    horizons += [(fleet.table.generate, run_in_clock(held_up)) for fleet in held_up]
    return sum((_expected(table, clock) for table, clock in horizons if table), FleetSize())


def _expected(generate: GenerateTable, clock: Clock) -> FleetSize:
    habits = habits_of(generate)
    breaks = 48 * habits.daytime_parked_share * (1 - habits.daytime_parked_share)
    daily = generate.vehicles * (1 + bool(habits.daytime_parked_share) + breaks / 2)
    return FleetSize(
        sessions=daily * clock.hours / 24,
        vehicle_steps=_SURE_SHARE * generate.vehicles * clock.steps * _plugged_share(habits, clock),
        drawn_sessions=daily * len(drawn_days(habits, clock)),
    )


def _plugged_share(habits: Habits, clock: Clock) -> float:
    """The least share of the horizon in which a mean vehicle is plugged in, whenever it begins."""
    days, idle_days = clock.hours // 24, 7 - len(habits.weekdays)
    usual_days = days // 7 * len(habits.weekdays) + max(days % 7 - idle_days, 0)
    lost_days = sum(habits.drives_on(day) for day in changed_by_holidays(habits, clock))
    usual_days = max(usual_days - lost_days, 0)
    overnight = habits.pattern in ("home", "depot")
    return (days if overnight else usual_days) * plugged_hours_a_day(habits) / clock.hours
