"""Inputs, assumptions and versions, and every figure of the summary."""

from collections.abc import Iterator

import pandas as pd

from mosaik_ev.core.listing import counted
from mosaik_ev.report.page import Block, Remarks, Table
from mosaik_ev.report.provenance import files_table, settings_table, versions_table
from mosaik_ev.report.quantities import quantity
from mosaik_ev.report.run.view import Run
from mosaik_ev.results.headline import plan_in_words


def inputs(run: Run) -> Iterator[Block]:
    summary, given = run.summary, run.results.inputs
    yield Remarks("Assumptions", list(_assumptions(run)))
    notes = [note for note in given["notes"] if not note["warning"]]
    yield Table(
        "How the inputs were read", pd.DataFrame(notes, columns=["source", "text"]), folded=True
    )
    yield settings_table("Scenario", given["document"])
    yield _all_figures(run)
    yield files_table(summary["input_hashes"])
    yield versions_table(summary["versions"])


def _assumptions(run: Run) -> Iterator[str]:
    s = run.summary
    is_balanced = s["power_flow"] != "unbalanced"
    if s["power_flow"] == "none":
        yield "Everything is at a single bus, so there is no power flow."
    else:
        network = f"{run.results.inputs['network']} ({len(run.buses):,} buses)"
        kind = "a balanced AC power flow" if is_balanced else "an AC power flow per phase"
        yield f"Each step is checked by {kind} of {network}."
    if (check := s["recheck"]) and not s["exact"]:  # a warning tells of one that disagreed
        yield (
            f"pandapower.runpp{'' if is_balanced else '_3ph'} solved "
            f"{counted(check['steps'], 'step')} again; its voltages differ "
            f"by at most {check['max_vm_difference_pu'] or 0:.0e} pu."
        )
    if s["foresight"] == "perfect":
        yield "The plan knows all load, prices and arrivals in advance. No real controller does."
    if s["solver"]:
        scope = ", which planned only the generators," * bool(s.get("solver_generators_only"))
        yield f"The result of {s['solver']}{scope} is {plan_in_words(s)}."
    yield "Energies, costs and voltages come from the simulation of the devices and the network."
    yield f"Random draws follow seed {s['seed']}."


def _all_figures(run: Run) -> Table:
    rows = [
        (kind.label, kind.text(value), kind.unit, key)
        for key, value in run.summary.items()
        if isinstance(value, int | float) and not isinstance(value, bool) and key != "format"
        for kind in [quantity(key, run.currency)]
    ]
    frame = pd.DataFrame(rows, columns=["Figure", "Value", "Unit", "In summary.json"])
    return Table("All figures", frame, folded=True)
