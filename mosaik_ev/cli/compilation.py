"""Say so when a first plan waits for the compiler, so that it is not taken for a slow solver."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from mosaik_ev.cli.terminal import errors


@contextmanager
def announcing_compilation() -> Iterator[None]:
    from numba.core import event

    class Announcer(event.Listener):  # type: ignore[misc]
        has_spoken = False

        def on_start(self, started: Any) -> None:
            is_ours = started.data["dispatcher"].py_func.__module__.startswith("mosaik_ev")
            if is_ours and not self.has_spoken:
                self.has_spoken = True
                errors.print("Compiling the solver. This is needed only once.")

        def on_end(self, ended: Any) -> None:
            pass

    with event.install_listener("numba:compile", Announcer()):
        yield
