"""The classes that a network file may name. pandapower imports whatever module a file asks for."""

import json
import re
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from mosaik_ev.core.errors import InputError

_TABLES = re.compile(r"pandas(\.core\.(frame|series))?:(DataFrame|Series)")
_OTHERS = re.compile(
    r"""pandapower\.auxiliary:pandapowerNet
    | pandapower\.(control|timeseries|protection)(\.[A-Za-z]\w*)*:[A-Z]\w*
    | pandas:\w*Index
    | numpy:(array|bool_?|u?int[cp]?\d*|u?longlong|float\d+)
    | builtins:(complex|tuple|set|frozenset)
    | networkx:MultiGraph
    | geopandas\.geodataframe:GeoDataFrame
    | shapely:(Point|LineString|Polygon)""",
    re.VERBOSE,
)
_LOGGED_FUNCTIONS = re.compile(r"(numpy|pandapower|builtins)(\.\w+)*:(function|method)")
_ONE_AT_A_TIME = threading.Lock()


@contextmanager
def only_saved_classes(file_name: str) -> Iterator[None]:
    """Check each object that pandapower builds in this thread, just before it is built.

    Objects also stand in a workbook's cells, and in JSON within JSON strings. All of them pass
    this one method, and pandapower has no argument that reaches the nested ones.
    """
    from pandapower.io_utils import FromSerializableRegistry as Registry

    thread = threading.get_ident()

    def checked(saved: Any) -> Any:
        name = f"{saved.module_name}:{saved.class_name}"
        # pandapower would take a table's text for the path of another file.
        is_table = _TABLES.fullmatch(name) and str(saved.obj).lstrip().startswith(("{", "["))
        if is_table or _OTHERS.fullmatch(name) or threading.get_ident() != thread:
            return build.__get__(saved, Registry)()
        return _as_data(name, saved.obj, file_name)

    with _ONE_AT_A_TIME:
        build = vars(Registry)["from_serializable"]
        Registry.from_serializable = checked
        try:
            yield
        finally:
            Registry.from_serializable = build


def _as_data(name: str, content: Any, file_name: str) -> Any:
    """A controller of the user's own class, or a function of an output writer, is never built."""
    if _LOGGED_FUNCTIONS.fullmatch(name):
        return content
    with suppress(TypeError, ValueError):
        if isinstance(attributes := json.loads(content), dict):
            return attributes | {"saved_class": name.replace(":", ".")}
    raise InputError(
        f"{file_name} names {name[:100]!r} in a way that no saved network needs. Loading it could "
        "run code. Remove that entry, or load the network yourself and pass it from Python"
    )
