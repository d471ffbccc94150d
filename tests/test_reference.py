"""The manual's reference pages agree with the code that they describe."""

import ast
import re
import runpy
from pathlib import Path

import pytest

import mosaik_ev

DOCS = Path(__file__).parents[1] / "docs"


def page(name):
    return (DOCS / name).read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("name", "script"), [("commands.md", "command_help.py"), ("python.md", "python_api.py")]
)
def test_a_generated_page_is_current(name, script):
    pytest.importorskip("gymnasium")
    updated = runpy.run_path(str(DOCS / script))["updated"]
    assert updated(page(name)) == page(name), f"run python docs/{script}"


def messages(words):
    """Yield the package's texts, from the files with any of `words`. Variable parts are NUL."""
    for file in Path(mosaik_ev.__file__).parent.rglob("*.py"):
        source = file.read_text(encoding="utf-8")
        if not any(word in source for word in words):
            continue
        nodes = list(ast.walk(ast.parse(source)))
        docstrings = {node.value for node in nodes if isinstance(node, ast.Expr)}
        for node in nodes:
            if isinstance(node, ast.JoinedStr):
                yield "".join(p.value if isinstance(p, ast.Constant) else "\0" for p in node.values)
            elif isinstance(node, ast.Constant) and node not in docstrings:
                yield str(node.value)


@pytest.mark.slow
def test_troubleshooting_quotes_messages_that_the_product_has():
    quotes = re.findall(r"^> (.+)", page("troubleshooting.md"), re.MULTILINE)
    assert quotes
    texts = "\n".join(messages({max(quote.split(), key=len) for quote in quotes}))
    patterns = {
        q: ".*".join(re.escape(part.strip()) for part in q.split("…") if part) for q in quotes
    }
    assert [quote for quote, pattern in patterns.items() if not re.search(pattern, texts)] == []
