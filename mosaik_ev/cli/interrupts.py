"""Ctrl-C and a request to terminate end a command promptly, also within a solver."""

import os
import signal
import socket
import sys
import threading
import time
from collections.abc import Callable
from types import FrameType
from typing import NoReturn

INTERRUPTED = 130
_PATIENCE_SECONDS = 2.0
_SOLVERS = "mosaik_ev.optimization.solvers."


def stop_on_signals(last_words: Callable[[], None]) -> None:
    """Python handles a signal only once a solver calls back, which HiGHS may not do for minutes.

    So a thread hears of it too, and ends the process if the solver is still at work. No result
    is being written then.
    """
    signal.signal(signal.SIGTERM, _terminate)
    heard, told = socket.socketpair()
    told.setblocking(False)
    signal.set_wakeup_fd(told.fileno(), warn_on_full_buffer=False)

    def watch() -> None:
        with heard, told:
            while number := heard.recv(1):
                if number[0] in (signal.SIGINT, signal.SIGTERM):
                    time.sleep(_PATIENCE_SECONDS)
                    if _is_solving():
                        try:
                            last_words()
                        finally:
                            os._exit(INTERRUPTED)

    threading.Thread(target=watch, name="interrupts", daemon=True).start()


def _terminate(number: int, frame: FrameType | None) -> NoReturn:
    raise KeyboardInterrupt  # so that temporary files are removed, as after Ctrl-C


def _is_solving() -> bool:
    frame = sys._current_frames().get(threading.main_thread().ident or 0)
    return frame is not None and frame.f_globals.get("__name__", "").startswith(_SOLVERS)
