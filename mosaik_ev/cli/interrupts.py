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
_GRACE_SECONDS = 2.0
_SOLVERS = "mosaik_ev.optimization.solvers."


def stop_on_signals(before_exit: Callable[[], None]) -> None:
    """Make SIGINT and SIGTERM end the process, even while a solver runs.

    Python handles a signal only once a solver calls back, which HiGHS may not do for minutes. So a
    thread is notified too. If the solver is still running, it calls `before_exit` and ends the
    process. No result is being written then.
    """
    signal.signal(signal.SIGTERM, _terminate)
    receiver, sender = socket.socketpair()
    sender.setblocking(False)
    signal.set_wakeup_fd(sender.fileno(), warn_on_full_buffer=False)

    def watch() -> None:
        with receiver, sender:
            while number := receiver.recv(1):
                if number[0] in (signal.SIGINT, signal.SIGTERM):
                    time.sleep(_GRACE_SECONDS)
                    if _is_solving():
                        try:
                            before_exit()
                        finally:
                            os._exit(INTERRUPTED)

    threading.Thread(target=watch, name="interrupts", daemon=True).start()


def _terminate(number: int, frame: FrameType | None) -> NoReturn:
    raise KeyboardInterrupt  # so that temporary files are removed, as after Ctrl-C


def _is_solving() -> bool:
    frame = sys._current_frames().get(threading.main_thread().ident or 0)
    return frame is not None and frame.f_globals.get("__name__", "").startswith(_SOLVERS)
