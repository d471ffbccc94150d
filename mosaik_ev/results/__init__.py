"""Tables, figures of merit, the verdict, and their files."""

from mosaik_ev.results.run_tables import RunTables

__all__ = ["RunTables"]
