"""Raises an error when a simulator in another process dies or stops answering.

mosaik only logs an error that such a simulator raises, and waits for ever on one that died between
two requests. This is the one module that touches mosaik's private fields. Its public API cannot
replace them: a `Starter` wraps only the simulators that we start, and not the user's, and neither
a closed connection nor a request without an answer is visible through a `Proxy`.
"""

import asyncio
import heapq
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

from mosaik_api_v3.connection import EndOfRequests, RemoteException

from mosaik_ev.core import errors
from mosaik_ev.core.errors import MosaikEvError, SimulationError

_TICKS = 20
_OF_A_RUN = ("setup_done", "step", "get_data")


class Connections:
    """Watches a world's simulators. `failure` is the first thing that went wrong."""

    def __init__(self, async_world: Any) -> None:
        self._world = async_world
        self.timeout_seconds = math.inf
        self._watched: set[str] = set()
        self.failure: MosaikEvError | None = None

    @classmethod
    def of(cls, world: Any) -> "Connections":
        """The one watcher of a `World` or an `AsyncWorld`, which all our simulators in it share."""
        world = getattr(world, "_async_world", world)
        if not hasattr(world, "mosaik_ev_connections"):
            world.mosaik_ev_connections = cls(world)
        connections: Connections = world.mosaik_ev_connections
        return connections

    def watch(self) -> None:
        """Include the simulators that have been started since the last call."""
        for sid, proxy in self._world._proxies.items():
            while hasattr(proxy, "_out"):  # an adapter for an older API
                proxy = proxy._out
            if sid not in self._watched and hasattr(proxy, "_channel"):
                self._watched.add(sid)
                self._guard(sid, proxy._channel)

    def cancel_steps(self) -> None:
        """Cancel the simulators' tasks that an aborted run has left waiting, during a shutdown."""
        for runner in (self._world._sims_cache or {}).values():
            if runner.task is not None:
                runner.task.cancel()

    @staticmethod
    def stop_stepping(loop: asyncio.AbstractEventLoop) -> None:
        """Cancel mosaik's tasks after an error, or they would go on while the world shuts down."""
        if loop.is_closed():
            return
        readers = ("Reader task", "handle remote requests")
        tasks = [
            task for task in asyncio.all_tasks(loop) if not task.get_name().startswith(readers)
        ]
        for task in tasks:
            task.cancel()
        if tasks:
            loop.run_until_complete(asyncio.gather(*tasks, return_exceptions=True))

    @contextmanager
    def _still_due(self, sid: str) -> Iterator[None]:
        """Keep a simulator's present step in its queue while its answer is awaited.

        mosaik 3.6 looks only at that queue. It would let those whom the answer triggers move on,
        and then fail with "cannot progress backwards".
        """
        runner: Any = (self._world._sims_cache or {}).get(sid)
        if (step := runner and runner.current_step) is None:
            yield
            return
        heapq.heappush(runner.next_steps, step)
        try:
            yield
        finally:
            runner.next_steps.remove(step)
            heapq.heapify(runner.next_steps)

    def _guard(self, sid: str, channel: Any) -> None:
        send, close, reader = channel.send, channel.close, channel._receiver_task

        def give_up() -> None:
            self.failure = self.failure or SimulationError(
                f"The simulator {sid} gave no answer in {self.timeout_seconds:g} seconds. If it "
                "is only slow, raise timeout_seconds."
            )
            channel._writer.transport.abort()

        async def guarded_send(request: Any) -> Any:
            timer = _Timer(self.timeout_seconds, give_up)
            try:
                if reader.done():
                    raise ConnectionResetError
                with self._still_due(sid):
                    return await send(request)
            except RemoteException as error:
                if request[0] not in _OF_A_RUN:
                    raise  # mosaik passes these on to the caller
                self.failure = self.failure or translated(sid, error)
                raise self.failure from None
            except (ConnectionError, asyncio.IncompleteReadError):
                if request[0] == "stop":
                    return None
                died = SimulationError(f"The simulator {sid} died, or closed its connection.")
                self.failure = self.failure or died
                raise self.failure from None
            finally:
                timer.cancel()

        async def guarded_close() -> None:
            with suppress(ConnectionError):
                await close()
            reader.cancel()

        def ended(task: asyncio.Task[None]) -> None:
            if not task.cancelled():
                task.exception()  # seen, so asyncio does not print it
            for answer in channel._outgoing_request_futures.values():
                if not answer.done():
                    answer.set_exception(ConnectionResetError())
            channel._incoming_requests.put_nowait(EndOfRequests())

        channel.send, channel.close = guarded_send, guarded_close
        reader.add_done_callback(ended)


class _Timer:
    """Counts in ticks, so that a long solve in this process does not time out another process."""

    def __init__(self, seconds: float, expire: Callable[[], None]) -> None:
        self._tick_seconds, self._expire = seconds / _TICKS, expire
        self._tick(_TICKS)

    def _tick(self, left: int) -> None:
        if left == 0:
            self._expire()
        else:
            loop = asyncio.get_running_loop()
            self._next = loop.call_later(self._tick_seconds, self._tick, left - 1)

    def cancel(self) -> None:
        self._next.cancel()


def world_behind(proxy: Any) -> Any:
    """The `AsyncWorld` that a simulator's `mosaik` stands for; None in another process."""
    return getattr(getattr(proxy, "_remote", proxy), "world", None)  # mosaik 3.7 wraps it


def translated(sid: str, error: Any) -> MosaikEvError:
    """Rebuild another process's error. One of ours keeps its class, and so its exit status."""
    kind = getattr(errors, error.remote_type, None)
    if isinstance(kind, type) and issubclass(kind, MosaikEvError):
        return kind(error.remote_msg)
    return SimulationError(f"The simulator {sid} failed: {error.remote_type}: {error.remote_msg}")
