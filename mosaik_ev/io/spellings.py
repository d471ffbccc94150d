"""Names in one column that are probably the same, but are written differently."""

import numpy as np
import pandas as pd

from mosaik_ev.core.arrays import Texts
from mosaik_ev.core.listing import listed
from mosaik_ev.io.cells import TEXT, shown
from mosaik_ev.io.table import Table

_MOST_SHOWN = 5


def doubt_spellings(table: Table, key: str, texts: Texts) -> None:
    """Warn of names that differ only in case or spaces, with the lines of the rarer spelling."""
    codes, names = pd.factorize(texts)
    plain = (
        pd.Series(names, dtype=TEXT).str.lower().str.replace("[\\s\u00a0\u202f]", "", regex=True)
    )
    group = pd.factorize(plain)[0]
    by_use = np.lexsort((-np.bincount(codes, minlength=len(names)), group))
    usual = by_use[np.searchsorted(group[by_use], group)]
    if len(rare := np.flatnonzero(usual != np.arange(len(names)))):
        pairs = [
            f"{shown(names[name])} ({table.list_lines(codes == name, 5)}) beside "
            f"{shown(names[usual[name]])}"
            for name in rare[:_MOST_SHOWN]
        ]
        table.warn(
            f"names that differ only in case or spaces are read as different {key}s: "
            f"{listed(pairs + [''] * len(rare[_MOST_SHOWN:]), _MOST_SHOWN)}. "
            "Write them alike if they are the same."
        )
