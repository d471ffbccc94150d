"""Work that this version and version 1.0.0 both do: `python -m benchmarks.versions ROOT JOB ...`.

ROOT is the folder that holds the version's package. The jobs use only the public interface.
"""

import compileall
import json
import shutil
import subprocess
import sys
import time
from pathlib import Path

REPOSITORY = Path(__file__).parents[1]
RELEASE, RELEASE_COMMIT = "version 1.0.0", "5ce355afd216fcd3775013ad97f2e0bfe1312d34"


class NoHistoryError(Exception):
    """The released commit cannot be taken from git."""


def extract_release(root: Path) -> Path:
    """Put the released package and its examples into `root`, compiled as pip would leave them."""
    archive = root.with_suffix(".zip")
    command = ["git", "archive", f"--output={archive}", RELEASE_COMMIT]
    command += ["mosaik_ev", "scenarios", "grid_models"]
    try:
        subprocess.run(command, cwd=REPOSITORY, check=True, capture_output=True)
    except (OSError, subprocess.CalledProcessError) as error:
        raise NoHistoryError(
            f"it needs git and {RELEASE}, the commit {RELEASE_COMMIT[:12]}. Run it in a clone "
            "with the whole history; `git fetch --unshallow` completes a shallow one"
        ) from error
    shutil.unpack_archive(archive, root)
    compileall.compile_dir(root, quiet=1)
    return root


def command(*arguments: str) -> None:
    """Run `mosaik-ev` with these arguments."""
    from mosaik_ev.cli import main

    sys.argv = ["mosaik-ev", *arguments]
    sys.exit(main())


def random_days(days: str) -> None:
    """Print the CPU time of the study in `microgrid_dispatch`, scaled up from its first days."""
    from mosaik_ev import load_scenario, monte_carlo, run

    scenario = load_scenario("microgrid_dispatch")
    monte_carlo(scenario, draws=1)  # loads the compiled code
    began = time.process_time()
    runs = monte_carlo(scenario, draws=int(days))["runs"]
    seconds = time.process_time() - began
    last = runs[runs["case"] == "dispatched"].iloc[-1]
    again = run(load_scenario("microgrid_dispatch", {"seed": int(last["seed"])}), exact=True)
    figures = {
        "seconds": seconds * scenario.source.document["monte_carlo"]["draws"] / int(days),
        "runs": runs[["verdict", "cost_total", "solver_gap"]].to_dict("list"),
        "cost_apart": abs(again.summary["cost_total"] / last["cost_total"] - 1),
    }
    print(json.dumps(figures))


if __name__ == "__main__":
    sys.path.insert(0, sys.argv[1])
    {"command": command, "random_days": random_days}[sys.argv[2]](*sys.argv[3:])
