"""Tables, figures of merit, the verdict, and their files."""

from mosaik_ev.results.results import Results

__all__ = ["Results"]
