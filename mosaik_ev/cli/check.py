"""`mosaik-ev check`: read all inputs, and show how they were understood."""

from mosaik_ev.cli.options import ScenarioArgument, SetOption, load
from mosaik_ev.cli.terminal import console, plain


def check(scenario: ScenarioArgument, settings: SetOption = None) -> None:
    """Read all inputs and show how they were understood, without running anything."""
    from rich.padding import Padding
    from rich.text import Text

    from mosaik_ev.dispatch.strategies import check_name
    from mosaik_ev.scenario.description import describe

    loaded = load(scenario, settings)
    for strategy in (loaded.dispatch.strategy, *(terms.strategy for terms in loaded.fleets)):
        if strategy is not None:
            check_name(strategy)
    warnings = [f"{note.source}: {note.text}" for note in loaded.source.notes if note.warning]
    sections = [(title, lines, "") for title, lines in describe(loaded)]
    for title, lines, colour in (*sections, ("Warnings", warnings, "yellow")):
        if lines:
            console.print(Text(plain(title), f"bold {colour}"))
        for line in lines:
            text = Text(plain(line), colour)
            if console.is_terminal:
                console.print(Padding(text, (0, 0, 0, 2), expand=False))
            else:
                console.print(Text("  ") + text, soft_wrap=True)
    count = {0: "no warnings", 1: "1 warning"}.get(len(warnings), f"{len(warnings)} warnings")
    console.print(Text(f"\n{plain(loaded.name)} can be run, with {count}.", "bold"), soft_wrap=True)
