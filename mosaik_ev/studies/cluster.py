"""Workers on dask.distributed: this machine's cores, or a cluster that shares no files with it."""

import contextlib
import logging
import queue
import shutil
import tempfile
import threading
import time
import uuid
from collections.abc import Iterator, Mapping
from concurrent.futures import CancelledError
from pathlib import Path
from typing import Any

import cloudpickle
import dask
import distributed

from mosaik_ev.core.errors import InputError, SimulationError
from mosaik_ev.results.provenance import versions
from mosaik_ev.scenario.loading import load_scenario
from mosaik_ev.scenario.model import Scenario
from mosaik_ev.studies.bundle import Bundle, unpack
from mosaik_ev.studies.jobs import Task, attempt, failure

LOOPBACK = "127.0.0.1"
CONNECT_SECONDS = 10
NO_WORKER_SECONDS = 120
_POLL_SECONDS = 2
_RESUME = "The finished runs are kept where checkpoints are on: start the study again to resume."

_LOCAL_SETTINGS: dict[str, Any] = {
    "distributed.scheduler.http.routes": [],
    "distributed.worker.http.routes": [],
    # A solver can hold the interpreter for longer than any heartbeat.
    "distributed.scheduler.worker-ttl": None,
    "distributed.worker.profile.enabled": False,
    "distributed.admin.low-level-log-length": 100,
    "logging.distributed": "critical",
}

# Ctrl-C reaches every process of a terminal. The study stops its workers itself.
_IGNORE_CTRL_C = "import signal\nsignal.signal(signal.SIGINT, signal.SIG_IGN)\n"

_ONE_AT_A_TIME = threading.Lock()  # solvers redirect the whole process's output


class _Inputs(distributed.WorkerPlugin):  # type: ignore[misc]
    """Gives the scenario's files to every worker, also to one that joins or restarts later."""

    def __init__(self, bundle: Bundle) -> None:
        self.contents = bundle.files
        self.document = _pickled(bundle.localised(bundle.document))
        self.loaded: Scenario | None = None

    def setup(self, worker: Any) -> None:
        self.folder = Path(tempfile.mkdtemp(prefix="mosaik-ev-", dir=worker.local_directory))
        unpack(self.contents, self.folder)

    def teardown(self, worker: Any) -> None:
        shutil.rmtree(self.folder, ignore_errors=True)


def _work(plugin: str, task: Task, job: Any, expected: Mapping[str, Any]) -> str:
    inputs = distributed.get_worker().plugins[plugin]
    with _ONE_AT_A_TIME:
        if inputs.loaded is None:
            _check_versions(expected)
            inputs.loaded = load_scenario(cloudpickle.loads(inputs.document), folder=inputs.folder)
        return attempt(task, inputs.loaded, job)


def _check_versions(expected: Mapping[str, Any]) -> None:
    theirs, ours = versions()["mosaik-ev"], expected["mosaik-ev"]
    if theirs != ours:
        raise SimulationError(f"it has mosaik-ev {theirs}, and this machine has {ours}")


class Cluster:
    """Takes jobs by number, and hands back their JSON as they finish."""

    def __init__(self, client: Any, bundle: Bundle) -> None:
        self._client = client
        self._bundle = bundle
        self._plugin = f"mosaik-ev-{uuid.uuid4().hex}"
        self._versions = versions()
        self._running: dict[Any, tuple[int, _Call]] = {}
        self._suspects: list[tuple[int, _Call]] = []
        self._finished: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self.size = 1

    @contextlib.contextmanager
    def supplied(self) -> Iterator["Cluster"]:
        inputs = _Inputs(self._bundle)
        try:
            self._client.register_plugin(inputs, name=self._plugin)
        except Exception as error:
            raise SimulationError(
                f"The cluster could not take the study ({type(error).__name__}: {error}). "
                "Install the same mosaik-ev on its scheduler and workers."
            ) from None
        self._count_workers()
        try:
            yield self
        finally:
            with contextlib.suppress(Exception):  # the scheduler may be what has failed
                # Our own workers end with the study, and after Ctrl-C they no longer answer.
                if self._client.cluster is None and self._client.status == "running":
                    self._client.cancel(list(self._running))
                    self._client.unregister_worker_plugin(self._plugin)

    @property
    def has_capacity(self) -> bool:
        """A short queue keeps every worker busy, and memory flat however many jobs wait."""
        return not self._suspects and len(self._running) < 2 * self.size + 2

    def submit(self, number: int, task: Task, job: Any) -> None:
        arguments = self._plugin, task, self._bundle.localised(job), self._versions
        self._start(number, _Call(arguments))

    def next_finished(self) -> tuple[int, str]:
        """Dask blames all the runs queued on a worker that dies, so each is then tried alone."""
        while True:
            if alone := not self._running:
                self._start(*self._suspects.pop())
            future = self._wait()
            number, call = self._running.pop(future)
            try:
                return number, future.result()
            except distributed.KilledWorker:
                if alone:
                    return number, failure("Every worker that tried it died; is memory short?")
                self._suspects.append((number, call))
            except (CancelledError, OSError):
                raise SimulationError(f"The scheduler was lost. {_RESUME}") from None
            except Exception as error:
                raise SimulationError(f"A worker cannot run the study: {error}") from None

    def _start(self, number: int, call: "_Call") -> None:
        future = self._client.submit(call, key=f"run-{uuid.uuid4().hex}")
        self._running[future] = number, call
        future.add_done_callback(self._finished.put)

    def _wait(self) -> Any:
        last_seen = time.monotonic()
        while True:
            with contextlib.suppress(queue.Empty):
                return self._finished.get(timeout=_POLL_SECONDS)
            if self._count_workers():
                last_seen = time.monotonic()
            elif time.monotonic() - last_seen > NO_WORKER_SECONDS:
                raise SimulationError(
                    f"The cluster had no worker for {NO_WORKER_SECONDS} s. {_RESUME}"
                )

    def _count_workers(self) -> int:
        try:
            count = len(self._client.nthreads())
        except Exception:
            raise SimulationError(f"The scheduler was lost. {_RESUME}") from None
        self.size = max(count, 1)
        return count


class _Call:
    """Hides a job from Dask, which would search its lists and texts for other tasks."""

    def __init__(self, arguments: tuple[str, Task, Any, Mapping[str, Any]]) -> None:
        self.arguments = _pickled(arguments)

    def __call__(self) -> str:
        return _work(*cloudpickle.loads(self.arguments))


def _pickled(value: Any) -> bytes:
    """Only workers unpack this. A scheduler in this process would redefine a script's classes."""
    try:
        return bytes(cloudpickle.dumps(value))
    except Exception as error:  # the user's class decides what it raises
        raise InputError(
            f"An object of the study cannot be sent to the workers ({error}). Make it one that "
            "pickle can save, or use Runner(workers=1)."
        ) from error


@contextlib.contextmanager
def local_client(workers: int) -> Iterator[Any]:
    """Worker processes on this machine. They listen on loopback only, and serve no pages."""
    with _quiet(), dask.config.set(_LOCAL_SETTINGS), contextlib.ExitStack() as stack:
        folder = stack.enter_context(
            tempfile.TemporaryDirectory(prefix="mosaik-ev-", ignore_cleanup_errors=True)
        )
        stack.enter_context(dask.config.set({"temporary-directory": folder}))
        try:
            cluster = distributed.LocalCluster(
                n_workers=workers,
                threads_per_worker=1,
                host=LOOPBACK,
                scheduler_port=0,
                dashboard_address=None,
                scheduler_kwargs={"dashboard": False, "dashboard_address": f"{LOOPBACK}:0"},
                memory_limit=0,
                preload=[_IGNORE_CTRL_C],
                silence_logs=logging.CRITICAL,
            )
        except (OSError, RuntimeError) as error:
            raise SimulationError(
                f"The workers did not start ({error}). Use one worker; or, in a script, put the "
                'study under `if __name__ == "__main__":`.'
            ) from None
        stack.enter_context(cluster)
        yield stack.enter_context(distributed.Client(cluster, set_as_default=False))


@contextlib.contextmanager
def remote_client(address: str) -> Iterator[Any]:
    with _quiet():
        try:
            client = distributed.Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError, TypeError) as error:
            raise InputError(
                f"No Dask scheduler answers at {address} ({error}). Give the address that "
                "`dask scheduler` prints, such as tcp://HOST:8786."
            ) from None
        with client:
            yield client


@contextlib.contextmanager
def _quiet() -> Iterator[None]:
    logger = logging.getLogger("distributed")
    level = logger.level
    logger.setLevel(logging.CRITICAL)
    try:
        yield
    finally:
        logger.setLevel(level)
