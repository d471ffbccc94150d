"""The strategies by name. A new one is a file here and a line in `STRATEGIES`."""

from mosaik_ev.control.strategies.base import Strategy
from mosaik_ev.control.strategies.by_urgency import EarliestDeadline, LeastLaxity
from mosaik_ev.control.strategies.cheapest import Cheapest
from mosaik_ev.control.strategies.equal_allocation import EqualAllocation
from mosaik_ev.control.strategies.even import Even
from mosaik_ev.control.strategies.off_peak import OffPeak
from mosaik_ev.control.strategies.optimal import Optimal
from mosaik_ev.control.strategies.rolling import Rolling
from mosaik_ev.control.strategies.uncontrolled import Uncontrolled
from mosaik_ev.core.errors import InputError
from mosaik_ev.grid.network import nearest_name
from mosaik_ev.io.objects import ObjectName

STRATEGIES: dict[str, type[Strategy]] = {
    "uncontrolled": Uncontrolled,
    "off_peak": OffPeak,
    "even": Even,
    "cheapest": Cheapest,
    "optimal": Optimal,
    "rolling": Rolling,
    "equal_allocation": EqualAllocation,
    "least_laxity": LeastLaxity,
    "earliest_deadline": EarliestDeadline,
}
OPTIMISERS = ("optimal", "rolling")
KEEP_LIMITS = (*OPTIMISERS, "least_laxity", "earliest_deadline")


def check_name(name: str) -> None:
    """Raise `InputError` unless `name` is a built-in strategy or refers to a user's class."""
    if name not in STRATEGIES and ":" not in name and not isinstance(name, ObjectName):
        raise InputError(
            f"there is no strategy {name!r}{nearest_name(name, STRATEGIES)}. Choose from "
            f"{', '.join(STRATEGIES)}, or name your own as file.py:Class"
        )
