"""Tables as people and programs save them: files to cells, numbers, times and units."""

from mosaik_ev.io.escaping import escape_cell, unescape_cell
from mosaik_ev.io.reading import read_table
from mosaik_ev.io.table import Table

__all__ = ["Table", "escape_cell", "read_table", "unescape_cell"]
