"""Tables as people and programs save them: files to cells, numbers, times and units."""

from mosaik_ev.scenario.tables.escaping import escape_cell, unescape_cell
from mosaik_ev.scenario.tables.reading import read_table
from mosaik_ev.scenario.tables.table import Table

__all__ = ["Table", "escape_cell", "read_table", "unescape_cell"]
