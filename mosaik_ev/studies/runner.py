"""The one runner of all studies: in this process, on this machine's cores, or on a cluster."""

import contextlib
import json
from collections.abc import Callable, Iterable, Iterator, Sized
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mosaik_ev.core.errors import InputError
from mosaik_ev.results.provenance import versions
from mosaik_ev.scenario.model import Scenario
from mosaik_ev.scenario.schema.document import STUDY_TABLES
from mosaik_ev.studies.bundle import Bundle, digest
from mosaik_ev.studies.cases import import_strategies
from mosaik_ev.studies.checkpoints import Checkpoints
from mosaik_ev.studies.jobs import Outcome, Task, attempt

if TYPE_CHECKING:
    from mosaik_ev.studies.cluster import Cluster

MAX_WORKERS = 256


@dataclass(frozen=True)
class Progress:
    label: str
    done: int
    total: int  # an estimate, in a search
    resumed: int  # how many of those done were found saved
    outdated: int  # saved runs that were dropped because the inputs have changed


@dataclass(frozen=True)
class Runner:
    """Where a study's runs are simulated, and where they are saved.

    Parameters
    ----------
    workers
        The number of processes on this computer. The default is one per core. With 1, the runs stay
        in your own process.
    scheduler
        The address of a Dask cluster to use instead.
    checkpoints
        A folder in which finished runs are saved, so that an interrupted study can resume.
    progress
        Called after every run, with an object that has `label`, `done` and `total`.

    Raises
    ------
    InputError
        If `workers` is out of range, or is given together with `scheduler`.
    """

    workers: int | None = None
    scheduler: str | None = None
    checkpoints: str | Path | None = None
    progress: Callable[[Progress], None] | None = None

    def __post_init__(self) -> None:
        if self.workers is not None and self.scheduler is not None:
            raise InputError(
                "A scheduler has its own workers. Give either the scheduler or the workers."
            )
        if self.workers is not None and not 1 <= self.workers <= MAX_WORKERS:
            raise InputError(f"The number of workers must be 1-{MAX_WORKERS}, not {self.workers}.")

    @contextlib.contextmanager
    def session(self, scenario: Scenario, variants: Iterable[Scenario] = ()) -> Iterator["Session"]:
        """Open a session for one scenario. The files of its `variants` go to the workers too."""

        def imported() -> Iterator[Scenario]:
            for variant in variants:
                import_strategies(variant)
                yield variant

        with contextlib.ExitStack() as stack:
            yield Session(self, scenario, Bundle.of(scenario, imported()), stack)


IN_PROCESS = Runner(workers=1)


class Session:
    """A study's use of a runner. Workers start when there first is work for more than one."""

    def __init__(
        self, runner: Runner, scenario: Scenario, bundle: Bundle, stack: contextlib.ExitStack
    ) -> None:
        self._runner, self._scenario, self._bundle, self._stack = runner, scenario, bundle, stack
        self._cluster: Cluster | None = None
        self._saved: Checkpoints | None = None
        self._label, self._done, self._total, self._resumed, self._outdated = "", 0, 0, 0, 0
        if runner.checkpoints is not None:
            # Jobs carry the study's own settings, so more draws can build on the earlier ones.
            fingerprint = digest([bundle.fingerprint(without=STUDY_TABLES), versions()])
            self._saved = Checkpoints(Path(runner.checkpoints), fingerprint)
            self._outdated = self._saved.drop_outdated()

    def expect(self, label: str, count: int) -> None:
        """Say how many jobs are still to come under `label`, if they take several `map`s."""
        if label != self._label:
            self._label, self._done, self._resumed = label, 0, 0
        self._total = self._done + count
        self._report()

    def map(
        self, task: Task, jobs: Iterable[Any], label: str = "Runs", count: int | None = None
    ) -> Iterator[Outcome]:
        """Do `task(scenario, job)` for every job, and yield the outcomes in the jobs' order.

        A job must hold all that its task needs besides the scenario. Jobs are drawn as they are
        needed; give their `count` if they have no length. A failed job is not saved.
        """
        if count is None:
            jobs = jobs if isinstance(jobs, Sized) else list(jobs)
            count = len(jobs)
        if label != self._label or self._done + count > self._total:
            self.expect(label, count)
        waiting: dict[int, tuple[Any, str]] = {}
        ready: dict[int, Outcome] = {}
        turn = 0

        def finish(number: int, text: str, resumed: bool = False) -> None:
            job, key = waiting.pop(number)
            ready[number] = Outcome(job, **json.loads(text))
            if self._saved and not resumed and ready[number].error is None:
                self._saved.save(key, text)
            self._done += 1
            self._resumed += resumed
            self._report()

        def in_turn() -> Iterator[Outcome]:
            nonlocal turn
            while turn in ready:
                turn += 1
                yield ready.pop(turn - 1)

        for number, job in enumerate(jobs):
            key = digest([task.__module__, task.__qualname__, job]) if self._saved else ""
            waiting[number] = job, key
            if self._saved and (text := self._saved.find(key)):
                finish(number, text, resumed=True)
            elif cluster := self._workers_for(count - number):
                cluster.submit(number, task, job)
                while not cluster.has_capacity:
                    finish(*cluster.next_finished())
            else:
                finish(number, attempt(task, self._scenario, job))
            yield from in_turn()
        while self._cluster and waiting:
            finish(*self._cluster.next_finished())
            yield from in_turn()

    def _workers_for(self, job_count: int) -> "Cluster | None":
        runner = self._runner
        # Later maps may be longer than this one.
        workers = min(runner.workers or _cores(), max(job_count, self._total - self._done))
        if self._cluster is None and (runner.scheduler or (workers > 1 and job_count > 1)):
            from mosaik_ev.studies.cluster import Cluster, local_client, remote_client

            opened = remote_client(runner.scheduler) if runner.scheduler else local_client(workers)
            cluster = Cluster(self._stack.enter_context(opened), self._bundle)
            self._cluster = self._stack.enter_context(cluster.supplied())
        return self._cluster

    def _report(self) -> None:
        if self._runner.progress:
            state = self._label, self._done, self._total, self._resumed, self._outdated
            self._runner.progress(Progress(*state))


def _cores() -> int:
    """The cores that this process may use, also inside a container."""
    from dask.system import CPU_COUNT

    return int(CPU_COUNT)
