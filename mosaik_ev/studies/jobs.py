"""One piece of a study's work, done in the same way in this process and on a worker."""

import json
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from importlib import import_module
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

from mosaik_ev.core.errors import MosaikEvError
from mosaik_ev.scenario.model import Scenario

Task = Callable[[Scenario, Any], Any]
"""A module-level function of the study's scenario and one job. It returns what JSON can hold."""


@dataclass(frozen=True)
class Outcome:
    job: Any
    value: Any = None
    error: str | None = None


def attempt(task: Task, scenario: Scenario, job: Any) -> str:
    """Do a job, and return its value or its error as JSON.

    Fresh, remote and resumed values all pass through this text, so they cannot differ.
    """
    try:
        # A sum's last digit depends on how many threads share it, and Dask's workers have one.
        with _libraries().limit(limits=1):
            value = task(scenario, job)
        return json.dumps({"value": value}, default=_plain)
    except MosaikEvError as error:
        return failure(str(error))
    except Exception as error:  # one run's fault must not cost the others their results
        return failure(f"{type(error).__name__}: {error}")


@cache
def _libraries() -> Any:
    import_module("scipy.linalg")  # it brings a BLAS of its own, which must be there to be found
    return ThreadpoolController()


def failure(message: str) -> str:
    return json.dumps({"error": message})


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    raise TypeError(f"A run's value cannot hold a {type(value).__name__}.")
