"""Run mosaik-ev and its peers on the same inputs, and print time, peak memory and ratios."""

import argparse
import sys
import tempfile
from pathlib import Path

from benchmarks.jobs import Jobs, Measured
from benchmarks.pages import DOCS, hardware, write_table
from benchmarks.rows import ROWS, Row
from benchmarks.versions import NoHistoryError

HEADER = (
    "| work | mosaik-ev | against | its time and memory | ratio | target | check |\n"
    "|---|---|---|---|---|---|---|"
)


def line(row: Row) -> str:
    def cost(run: Measured) -> str:
        seconds = f"{run.seconds:.3g}" if run.seconds < 100 else f"{run.seconds:,.0f}"
        return f"{seconds} s, {run.peak_gb:.2f} GB"

    cells = (
        row.work,
        cost(row.ours),
        row.against,
        cost(row.theirs),
        f"{row.ratio:,.0f}x" if row.ratio >= 20 else f"{row.ratio:.2g}x",
        f"{row.target}: {'met' if row.met else '**missed**'}",
        row.check + ("" if row.agrees else ": **failed**"),
    )
    return f"| {' | '.join(cells)} |"


def main() -> int:
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    rows_help = f"any of {', '.join(ROWS)}. With none, all run and docs/performance.md is updated"
    parser.add_argument("rows", nargs="*", metavar="ROW", help=rows_help)
    peers_help = "a Python that has benchmarks/requirements.txt. By default one is set up"
    parser.add_argument("--peer-python", type=Path, help=peers_help)
    arguments = parser.parse_args()
    if unknown := [name for name in arguments.rows if name not in ROWS]:
        parser.error(f"there is no row {unknown[0]!r}; choose from {', '.join(ROWS)}")
    rows, names = [], arguments.rows or ROWS
    with tempfile.TemporaryDirectory(prefix="mosaik-ev-benchmarks-") as folder:
        jobs = Jobs(Path(folder), arguments.peer_python)
        print(HEADER)
        for name in names:
            try:
                rows.append(ROWS[name](jobs))
                print(line(rows[-1]), flush=True)
            except NoHistoryError as error:
                print(f"The row {name} failed: {error}.", file=sys.stderr)
    print(f"\n{hardware()}")
    agreed = len(rows) == len(names) and all(row.agrees for row in rows)
    if agreed and not arguments.rows:
        write_table(DOCS / "performance.md", [HEADER, *map(line, rows)])
    return 0 if agreed else 1


if __name__ == "__main__":
    sys.exit(main())
