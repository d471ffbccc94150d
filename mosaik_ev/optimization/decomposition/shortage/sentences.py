"""The messages that report unmet energy."""

import numpy as np

from mosaik_ev.core.arrays import Floats
from mosaik_ev.core.listing import listed
from mosaik_ev.optimization.decomposition.requirements import Requirements, Stage
from mosaik_ev.optimization.problem import Problem

_NAMED = 5
_LEAST_KWH = 1e-3


def given_up(
    problem: Problem, requirements: Requirements, missed: Floats, causes: dict[Stage, str]
) -> tuple[str, ...]:
    """Return a sentence for each kind of unmet energy. `causes` holds the sentences' endings."""
    missed_kwh = missed * problem.clock.step_hours
    sentences = []
    if (short := np.flatnonzero(requirements.of_driver & (missed_kwh > _LEAST_KWH))).size:
        session = requirements.session[short[np.argsort(-missed[short])]]
        names = list(dict.fromkeys(problem.fleet.sessions.vehicle[session]))
        sentences.append(
            f"Given up: {missed_kwh[short].sum():,.3f} kWh of drivers' energy "
            f"({listed(names, _NAMED)}), at most {requirements.worst_shares(missed).max():.1%} "
            f"of a session's required energy{causes[Stage.TOTAL]}."
        )
    # What a battery lacks below its driver's target has been counted.
    counted_kwh = np.bincount(requirements.slot, missed_kwh * requirements.of_driver)[
        requirements.slot
    ]
    lacking_kwh = (missed_kwh - counted_kwh)[~requirements.of_driver]
    if (lacking_kwh > _LEAST_KWH).any():
        sentences.append(
            f"Given up: {lacking_kwh.clip(0).sum():,.3f} kWh of what batteries held at the start"
            f"{causes[Stage.KEEP]}."
        )
    return tuple(sentences)
