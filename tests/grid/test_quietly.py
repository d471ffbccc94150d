"""Pandapower's warnings and log lines are silenced only while it works."""

import logging
import threading
import warnings

from mosaik_ev.grid.reference import quietly


def test_threads_that_overlap_leave_logging_and_warnings_as_they_were():
    before = logging.root.manager.disable, list(warnings.filters)
    has_entered, first_has_left = threading.Event(), threading.Event()

    def second():
        with quietly():
            has_entered.set()
            first_has_left.wait()

    thread = threading.Thread(target=second)
    with quietly():
        thread.start()
        has_entered.wait(0.2)
    first_has_left.set()
    thread.join()
    assert (logging.root.manager.disable, warnings.filters) == before
