"""Every error that a user can meet. Each says what went wrong and what to change."""


class MosaikEvError(Exception):
    """The base of all errors. Its `exit_status` is that of the command line: 3, or as stated."""

    exit_status = 3


class InputError(MosaikEvError):
    """A file, key or argument is invalid. The message names the remedy. The exit status is 2."""

    exit_status = 2


class OutputError(MosaikEvError):
    """The results cannot be written. Earlier results are unchanged. The exit status is 2."""

    exit_status = 2


class SolverError(MosaikEvError):
    """A solver failed, or ran out of time before it had any plan."""


class SimulationError(MosaikEvError):
    """A simulator failed, or the run ended before its last step."""
