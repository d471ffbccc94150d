"""Whether a reinforcement rests on one random draw."""

from mosaik_ev.core.errors import InputError
from mosaik_ev.core.fingerprint import fingerprint
from mosaik_ev.scenario.loading import vary
from mosaik_ev.scenario.model import Scenario

_OTHER_SEEDS = 3  # a few devices on a few buses may land in the same places by chance


def follows_seed(scenario: Scenario) -> bool:
    """Return whether another seed gives other vehicles, places, forecasts or timers."""
    if any(forecast.error for forecast in scenario.forecast.methods):
        return True
    if "off_peak" in scenario.strategy_names and scenario.dispatch.off_peak_spread_hours != 0:
        return True
    seeds = range(scenario.seed + 1, scenario.seed + 1 + _OTHER_SEEDS)
    try:
        return any(_drawn(vary(scenario, {"seed": seed})) != _drawn(scenario) for seed in seeds)
    except InputError:  # the inputs fit only this draw, as measured states may
        return True


def _drawn(scenario: Scenario) -> str:
    return fingerprint([scenario.fleet.sessions, scenario.units, scenario.loads.bus])
