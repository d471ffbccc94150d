"""Workbooks from pandapower's `to_excel`, as people leave them after editing.

pandapower's own reader takes an empty cell, and the text "False", for true: an open switch closes.
"""

import json
from pathlib import Path
from typing import Any

from mosaik_ev.core.errors import InputError

_FLAGS = {
    **dict.fromkeys(("true", "1", "1.0", "yes", "wahr"), True),
    **dict.fromkeys(("false", "0", "0.0", "no", "falsch"), False),
}
_STATES = ("in_service", "closed")  # any other flag is off where it is empty


def read_workbook(file: Path) -> Any:
    import pandapower as pp
    import pandas as pd
    from pandapower.io_utils import from_dict_of_dfs

    sheets = pd.read_excel(file, sheet_name=None, index_col=0, engine="openpyxl")
    if "dtypes" not in sheets:
        return pp.from_excel(str(file))  # an early layout, or none of pandapower's
    for table, columns in sheets["dtypes"].groupby("element"):
        if table in sheets and not str(table).startswith("res_"):
            dtypes = dict(zip(columns["column"], columns["dtype"], strict=True))
            sheets[table] = _tidied(sheets[table], dtypes, f"{file.name}, sheet {table}")
    # pandapower 3 fails on the sheets in which version 2 kept coordinates. Lines' are not needed.
    places = sheets.pop("bus_geodata", None)
    sheets.pop("line_geodata", None)
    net = from_dict_of_dfs(sheets)
    pp.convert_format(net)
    if places is not None:
        xy = places.reindex(columns=["x", "y"]).apply(pd.to_numeric, errors="coerce").dropna()
        points = {
            bus: json.dumps({"coordinates": [float(x), float(y)], "type": "Point"})
            for bus, x, y in xy.itertuples()
        }
        net.bus["geo"] = [points.get(bus) for bus in net.bus.index]
    return net


def _tidied(rows: Any, dtypes: dict[str, str], where: str) -> Any:
    import pandas as pd

    known = {column.lower(): column for column in map(str, dtypes)}
    rows = rows.rename(columns=lambda c: known.get("_".join(str(c).lower().split()), c))
    if str(rows.index.name).lower() in known or not dtypes.keys() & set(rows.columns):
        raise InputError(
            f"{where}: row 1 must hold pandapower's column names, and column A the indices"
        )
    used = rows.notna().any(axis=1).to_numpy()

    def refuse(bad: Any, column: str, cells: Any, wanted: str) -> None:
        if (bad := bad & used).any():
            row = int(bad.argmax())
            found = "empty" if pd.isna(cells.iloc[row]) else repr(str(cells.iloc[row])[:60])
            raise InputError(f"{where}, row {row + 2}: {column} is {found}; write {wanted}")

    refuse(rows.index.isna(), "the index", rows.index.to_series(), "a number of its own")
    for column in (column for column in rows.columns if column in dtypes):
        cells = rows[column]
        if dtypes[column] == "bool":
            flags = cells.astype(str).str.strip().str.lower().map(_FLAGS)
            unread = flags.isna() & (cells.notna() | (column in _STATES))
            refuse(unread.to_numpy(), column, cells, "TRUE or FALSE")
            rows[column] = flags.eq(True)
        elif dtypes[column].startswith(("float", "int", "uint")):
            numbers = pd.to_numeric(cells, errors="coerce")
            refuse((numbers.isna() & cells.notna()).to_numpy(), column, cells, "a plain number")
            rows[column] = numbers
    return rows[used].copy()
