"""The data that the page's script reads: compressed, and in letters that cannot be markup.

A column or curve is sent as its distinct texts, in ascending order of their values, and a code for
each cell, which is -1 where it is empty. So the script neither rounds nor formats a number.
"""

import base64
import gzip
import json
from typing import Any

import numpy as np
import pandas as pd

from mosaik_ev.report.cells import column_of
from mosaik_ev.report.page import Curve, Lookup
from mosaik_ev.report.plots import hover_texts
from mosaik_ev.results.files import CSV_DECIMALS

_COMPRESSION_LEVEL = 4  # higher ones take several times as long, and save a tenth


def packed(data: Any) -> str:
    text = json.dumps(data, separators=(",", ":"), allow_nan=False)
    return base64.b64encode(gzip.compress(text.encode(), _COMPRESSION_LEVEL, mtime=0)).decode()


def lookup_data(lookup: Lookup, currency: str) -> dict[str, Any]:
    curves, details = lookup.curves, lookup.details
    return {
        "table": _table(lookup.frame, currency),
        "details": details and _table(details.frame, currency),
        "figure": curves and curves.figure,
        "curves": [_curve(line) for line in curves.lines] if curves else [],
        "rows_with_curves": len(curves.lines[0].values) if curves else 0,
    }


def _table(frame: pd.DataFrame, currency: str) -> dict[str, Any]:
    columns = []
    for key, cells in frame.items():
        is_float = pd.api.types.is_float_dtype(cells)
        codes, distinct = pd.factorize(cells.round(CSV_DECIMALS) if is_float else cells, sort=True)
        texts = column_of(key, distinct, currency).cells
        columns.append({"texts": texts, "codes": codes.tolist(), "is_text": cells.dtype == object})
    return {"rows": frame.index.tolist(), "columns": columns}


def _curve(curve: Curve) -> dict[str, Any]:
    codes, values = pd.factorize(curve.quantity.rounded(curve.values).ravel() + 0.0, sort=True)
    # A row of codes is one text, because JSON takes long over a million numbers.
    written = np.array([*map(str, range(len(values))), "-1"], dtype=object)
    return {
        "label": curve.label,
        "missing": curve.missing,
        "values": values.tolist(),
        "texts": hover_texts(curve.quantity, values).tolist(),
        "codes": [",".join(row) for row in written[codes].reshape(curve.values.shape).tolist()],
    }
