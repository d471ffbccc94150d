"""The largest scenario that is accepted. A larger one is refused before it is allocated."""

from mosaik_ev.core.errors import InputError

MAX_STEPS = 1_000_000
MAX_SESSIONS = 5_000_000
MAX_DRAWN_SESSIONS = 10_000_000  # generated fleets also draw some days before and after the horizon
MAX_PROFILE_VALUES = 200_000_000  # steps times the series of all tables, and a network's own
MAX_VEHICLE_STEPS = 100_000_000  # the steps in which a vehicle is plugged in, over all vehicles


def check_size(count: float, most: int, what: str, remedy: str) -> None:
    if count > most:
        raise InputError(f"{count:,.0f} {what} are more than the limit of {most:,}; {remedy}")
