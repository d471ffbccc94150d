"""Every error that a user can meet. Each says what went wrong and what to change."""


class MosaikEvError(Exception):
    """The base of all errors. `exit_status` is what the command line returns for it."""

    exit_status = 3


class InputError(MosaikEvError):
    """A file, key or argument cannot be used. The message names the file, line and remedy."""

    exit_status = 2


class OutputError(MosaikEvError):
    """Results cannot be written where they were asked for. Earlier results are untouched."""

    exit_status = 2


class SolverError(MosaikEvError):
    """A solver failed, or ran out of time before it had any plan."""


class SimulationError(MosaikEvError):
    """A simulator failed, or the run ended before its last step."""
