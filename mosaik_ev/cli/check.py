"""`mosaik-ev check`: read all inputs, and show how they were understood."""

from mosaik_ev.cli.options import ScenarioArgument, SetOption, load
from mosaik_ev.cli.terminal import console, plain


def check(scenario: ScenarioArgument, settings: SetOption = None) -> None:
    """Show how a scenario's inputs are read.

    It reads every file and checks the studies' tables. It simulates nothing, and does not run the
    code of your own strategy.
    """
    from rich.padding import Padding
    from rich.text import Text

    from mosaik_ev.core.listing import counted
    from mosaik_ev.scenario.description import describe
    from mosaik_ev.studies.cases import check_strategies
    from mosaik_ev.studies.checking import check_studies

    loaded = load(scenario, settings)
    check_strategies(loaded)
    warnings = [f"{note.source}: {note.text}" for note in loaded.source.notes if note.warning]
    sections = [(title, lines, "") for title, lines in describe(loaded)]
    studies = {table.replace("_", "-"): problem for table, problem in check_studies(loaded)}
    warnings += [f"`{name}` would be refused. {why}" for name, why in studies.items() if why]
    if ready := [name for name, problem in studies.items() if not problem]:
        sections.append(("Studies", [f"These tables are valid: {', '.join(ready)}."], ""))
    for title, lines, colour in (*sections, ("Warnings", warnings, "yellow")):
        if lines:
            console.print(Text(plain(title), f"bold {colour}"))
        for line in lines:
            text = Text(plain(line), colour)
            if console.is_terminal:
                console.print(Padding(text, (0, 0, 0, 2), expand=False))
            else:
                console.print(Text("  ") + text, soft_wrap=True)
    count = counted(len(warnings), "warning") if warnings else "no warnings"
    console.print(Text(f"\n{plain(loaded.name)} can be run, with {count}.", "bold"), soft_wrap=True)
