"""A file's vehicles, repeated or thinned out for a study of the fleet's size."""

from collections.abc import Sequence

import pandas as pd


def copied(rows: pd.DataFrame, originals: Sequence[str]) -> pd.DataFrame:
    """Return the rows of each vehicle in `originals`, which may repeat, under new names.

    The names sort in that order, so that further vehicles leave the earlier ones their buses.
    """
    names = [f"{place + 1:07} {name}" for place, name in enumerate(originals)]
    copies = pd.DataFrame({"vehicle": originals, "copy": names}, dtype=rows["vehicle"].dtype)
    repeated = copies.merge(rows, on="vehicle")
    return repeated.assign(vehicle=repeated["copy"])[rows.columns]
