"""Rewrite the reference in python.md from the docstrings: `python docs/python_api.py`.

The page is plain Markdown, so that it can be read without building the manual.
"""

import inspect
import re
from collections.abc import Iterator
from functools import reduce
from pathlib import Path

import mosaik_ev
import mosaik_ev.env

MARK = "<!-- The rest of this page is written by docs/python_api.py. -->\n"
GROUPS = {
    "Scenarios and runs": "load_scenario Scenario run export",
    "The results of a run": "Results Results.passed Results.lasts Results.table_names "
    "Results.table Results.blocks Results.figures Results.write Results.load",
    "Your own strategy": "Observation Action",
    "Your own mosaik world": "add_scenario Simulation Simulation.run Simulation.results",
    "Studies": "compare sweep monte_carlo pareto hosting reinforce plan tariff_design outages "
    "reproduce Runner Study Study.kind Study.figures Study.write Study.load",
    "Gymnasium environments": "env.ChargingEnv env.ChargingEnv.reset env.ChargingEnv.step "
    "env.ChargingEnv.results env.ChargingEnv.optimal env.ChargingEnv.regret env.ChargingVectorEnv "
    "env.ChargingVectorEnv.reset env.ChargingVectorEnv.step env.ChargingVectorEnv.results "
    "env.ChargingVectorEnv.optimal env.ChargingVectorEnv.regret",
    "Errors": "MosaikEvError InputError OutputError SolverError SimulationError",
}
CONSTRUCTED = ("Action", "Runner", "ChargingEnv", "ChargingVectorEnv")  # by users themselves
INTERNAL = ("self", "announce", "render_mode")


def markdown(docstring: str) -> str:
    """Turn NumPy's sections into bold titles, and their entries into lists."""

    def entry(found: re.Match[str]) -> str:
        names = ", ".join(f"`{name}`" for name in found[1].split(", "))
        return f"- {names}: {' '.join(found[2].split())}\n"

    text = re.sub(r"^(\w.*)\n((?:    .*\n)+)", entry, docstring + "\n", flags=re.MULTILINE)
    return re.sub(r"^(.+)\n-{3,}\n", r"**\1**\n\n", text, flags=re.MULTILINE).strip()


def call(function: object) -> str:
    """Return the argument list without its types, which the docstring gives in words."""
    parameters = inspect.signature(function).parameters.values()
    public = [p.replace(annotation=p.empty) for p in parameters if p.name not in INTERNAL]
    return str(inspect.Signature(public)).replace("<factory>", "{}")


def section(path: str) -> Iterator[str]:
    thing, name = reduce(getattr, path.split("."), mosaik_ev), path.removeprefix("env.")
    if not thing.__doc__ or thing.__doc__.startswith(f"{name}("):
        raise ValueError(f"{name} has no docstring")
    yield f"{'####' if '.' in name else '###'} `{name}`"
    if inspect.isroutine(thing) or name in CONSTRUCTED:
        yield f"`{name.rpartition('.')[2]}{call(thing)}`"
    yield markdown(inspect.cleandoc(thing.__doc__))


def updated(page: str) -> str:
    parts = []
    for title, paths in GROUPS.items():
        parts += [f"## {title}", *(part for path in paths.split() for part in section(path))]
    return page.partition(MARK)[0] + MARK + "\n" + "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    file = Path(__file__).with_name("python.md")
    file.write_text(updated(file.read_text(encoding="utf-8")), encoding="utf-8")
