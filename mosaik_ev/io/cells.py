"""Columns of text, and the limits on their size."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from mosaik_ev.core.arrays import Bools
from mosaik_ev.core.errors import InputError

MAX_FILE_BYTES = 1_000_000_000
MAX_ROWS = 20_000_000
MAX_CELLS = 120_000_000

TEXT = pd.ArrowDtype(pa.string())  # searches a million texts without a loop in Python
MISSING = {"-" * length for length in range(12)} | {
    "\u2013", "\u2014", "na", "n/a", "n.a.", "n/e", "#n/a", "#nv", "nan", "nat", "null", "none",
    "<na>", r"\n",
}  # fmt: skip


def check_bytes(name: str, size: int) -> None:
    if size > MAX_FILE_BYTES:
        raise InputError(
            f"{name} holds more than the limit of {MAX_FILE_BYTES // 10**6:,} MB. "
            "Keep only the period and the columns that you need."
        )


def check_shape(name: str, rows: int, cells: int) -> None:
    if rows > MAX_ROWS or cells > MAX_CELLS:
        raise InputError(
            f"{name} is over the limit of {MAX_ROWS:,} rows or {MAX_CELLS:,} cells. "
            "Keep only the period and the columns that you need."
        )


def matches(cells: pd.Series | Sequence[str], pattern: str) -> Bools:
    """Like `Series.str.contains`, which warns of every pattern that has a group."""
    texts = pa.array(cells.array if isinstance(cells, pd.Series) else cells, pa.string())
    return np.asarray(pc.match_substring_regex(texts, pattern), dtype=bool)


def substitute(cells: pd.Series, pattern: str, replacement: str) -> pd.Series:
    """Like `Series.str.replace`, which cannot refer to a group in Arrow's texts."""
    texts = pc.replace_substring_regex(pa.array(cells.array), pattern, replacement)
    return pd.Series(texts, cells.index, TEXT)


def is_missing(cells: pd.Series) -> Bools:
    """Which cells are blank, or hold a mark such as NA or a dash."""
    return np.asarray(cells.str.lower().isin(MISSING), dtype=bool)


def shown(text: object) -> str:
    """A cell as a message quotes it: short, and with control characters spelt out."""
    text = str(text)
    return repr(text if len(text) <= 60 else text[:57] + "...")
