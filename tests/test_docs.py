"""Every `sh` and `python` block of the manual runs, page by page, in an empty folder.

The lines of an `output` block must be printed in that order, whatever their spacing.
"""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from docs.page_blocks import DOCS, blocks_of, output_of, save_files, script_of

RUNNERS = {"sh": ["bash", "-e", "-c"], "python": [sys.executable, "-c"]}
PAGES = [p for p in sorted(DOCS.rglob("*.md")) if any(b[1] in RUNNERS for b in blocks_of(p))]
PATH = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"


@pytest.fixture
def own_core(page):
    """Beside other tests, a study's workers only add their start. One page keeps them."""
    worker = os.environ.get("PYTEST_XDIST_WORKER")
    if not worker or page.name == "running.md" or not hasattr(os, "sched_setaffinity"):
        yield
        return
    cores = sorted(os.sched_getaffinity(0))
    os.sched_setaffinity(0, [cores[int(worker.removeprefix("gw")) % len(cores)]])
    yield
    os.sched_setaffinity(0, cores)


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(DOCS)))
def test_the_examples_of_a_page_run(page, tmp_path, own_core):
    environment = os.environ | {"PATH": PATH, "COLUMNS": "120"}
    save_files(page, tmp_path)
    for language, runner in RUNNERS.items():
        command = [*runner, script_of(page, language)]
        done = subprocess.run(
            command, cwd=tmp_path, env=environment, capture_output=True, text=True
        )
        assert done.returncode == 0, done.stdout + done.stderr
        rest = f" {' '.join(done.stdout.split())} "
        for line in output_of(page, language):
            _, found, rest = rest.partition(f" {' '.join(line.split())} ")
            assert found, f"The page shows {line!r}, but the output is:\n{done.stdout}"
            rest = f" {rest}"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(DOCS)))
def test_shown_output_follows_a_block_that_is_run(page):
    kinds = [kind for _, kind, _ in blocks_of(page)]
    assert all(kinds[i - 1] in RUNNERS for i, kind in enumerate(kinds) if kind == "output")


@pytest.mark.slow
def test_the_notebook_runs_in_a_kernel_and_gives_its_saved_output(tmp_path, monkeypatch):
    nbclient, nbformat = pytest.importorskip("nbclient"), pytest.importorskip("nbformat")

    def shown(notebook):
        outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
        printed = "".join(output.text for output in outputs if output.get("name") == "stdout")
        return printed, [sorted(output.data) for output in outputs if "data" in output]

    monkeypatch.setenv("PATH", PATH)
    notebook = nbformat.read(DOCS / "notebooks" / "feeder.ipynb", as_version=4)
    saved = shown(notebook)
    nbclient.execute(notebook, cwd=str(tmp_path), timeout=300)
    assert shown(notebook) == saved
