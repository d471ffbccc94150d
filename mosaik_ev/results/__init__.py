"""Tables, figures of merit, the verdict, and their files."""

from mosaik_ev.results.run_tables import RunTables

Results = RunTables

__all__ = ["Results", "RunTables"]
