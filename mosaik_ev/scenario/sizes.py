"""The largest scenario that is accepted. More is refused before memory is taken for it."""

from mosaik_ev.core.errors import InputError
from mosaik_ev.scenario.schema.document import Document

MAX_STEPS = 1_000_000
MAX_SESSIONS = 5_000_000
MAX_DRAWN_STAYS = 10_000_000  # generated fleets also draw some days before and after the horizon
MAX_PROFILE_VALUES = 200_000_000  # steps times the series of all tables, and a network's own
MAX_VEHICLE_STEPS = 100_000_000  # the steps in which a vehicle is plugged in, over all vehicles


def check_size(count: float, most: int, what: str, remedy: str) -> None:
    if count > most:
        raise InputError(f"{count:,.0f} {what} are more than the limit of {most:,}; {remedy}")


def check_series(document: Document, steps: int, own_profiles: int = 0) -> None:
    """Refuse tables whose values per step are too many together.

    `own_profiles` counts those of the network. A load, and such a profile, has P and Q.
    """
    series = 2 * (own_profiles + len(document.load))
    series += len(document.renewable) + len(document.storage) + len(document.generator)
    series += sum(2 * bool(f.tariff) + 2 * bool(f.aggregate) for f in document.fleet)
    what = f"values in {series:,} series"
    check_size(series * steps, MAX_PROFILE_VALUES, what, "use fewer steps, or join some devices")
