"""Every `sh` and `python` block of the manual runs, page by page, in an empty folder.

A block that follows a line ending in a file name and a colon is saved as that file.
"""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

DOCS = Path(__file__).parents[1] / "docs"
BLOCK = re.compile(r"(?:`([\w./-]+\.\w+)`:\n\n)?^```(\w*)\n(.*?)^```$", re.DOTALL | re.MULTILINE)
RUNNERS = {"sh": ["bash", "-e", "-c"], "python": [sys.executable, "-c"]}


def blocks_of(page):
    return BLOCK.findall(page.read_text(encoding="utf-8"))


PAGES = [p for p in sorted(DOCS.rglob("*.md")) if any(b[1] in RUNNERS for b in blocks_of(p))]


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
    environment = os.environ | {
        "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    }
    scripts = dict.fromkeys(RUNNERS, "")
    for name, language, text in blocks_of(page):
        if name:
            (tmp_path / name).parent.mkdir(exist_ok=True, parents=True)
            (tmp_path / name).write_text(text, encoding="utf-8")
        elif language in RUNNERS:
            scripts[language] += text
    for language, script in scripts.items():
        command = [*RUNNERS[language], script]
        done = subprocess.run(
            command, cwd=tmp_path, env=environment, capture_output=True, text=True
        )
        assert done.returncode == 0, done.stdout + done.stderr
