"""`Workers` on Ray Core, Ray Data and Ray Train. The last two are imported when first used."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence, Sized
from contextlib import closing, contextmanager
from functools import cached_property
from itertools import islice
from pathlib import Path
from typing import Any, TypeVar

import ray

from rayforecast.errors import JobError, RayforecastError
from rayforecast.job.operations import ClusterSpec
from rayforecast.platform.runtime import capacity, waiting
from rayforecast.platform.runtime.capacity import Bundle
from rayforecast.platform.runtime.map_registry import start_registry
from rayforecast.platform.runtime.progress import Progress, Update
from rayforecast.platform.runtime.remote_call import (
    ATTEMPTS,
    LOSSES,
    RemoteCall,
    WorkerLost,
    run_task,
    summary,
)
from rayforecast.platform.runtime.shared_folder import SharedFolder
from rayforecast.platform.runtime.workers import Team
from rayforecast.platform.storage.folder import Folder

T = TypeVar("T")
R = TypeVar("R")

_TASKS_PER_CPU = 3
_CPU = {"CPU": 1.0}


class RayWorkers:
    """Made by `session.start_workers`. `workers.Workers` says what each method promises."""

    def __init__(self, cluster: ClusterSpec, progress: Progress, log_file: Path) -> None:
        self.cluster = cluster
        self.progress = progress
        self.log_file = log_file
        self._output: SharedFolder | None = None

    @cached_property
    def _registry(self) -> Any:
        return start_registry()

    def tasks(self, label: str, work: Callable[[T], R], items: Iterable[T]) -> Iterator[R]:
        call, queued, done = ray.put(RemoteCall(work)), iter(items), 0
        running: deque[ray.ObjectRef] = deque()
        with self._step(label, len(items) if isinstance(items, Sized) else None) as update:
            watch = self._wait_for(_CPU)
            try:
                while True:
                    # More tasks than CPUs, so that none idles and an autoscaler sees demand.
                    limit = _TASKS_PER_CPU * max(1, int(ray.cluster_resources().get("CPU", 0)))
                    more = islice(queued, max(0, limit - len(running)))
                    running.extend(run_task.remote(call, item) for item in more)
                    if not running:
                        return
                    result = self._result(label, running.popleft(), watch)
                    done += 1
                    update(done)
                    yield result
            finally:
                _cancel(list(running))

    def call(self, label: str, work: Callable[[], R]) -> R:
        with self._step(label):
            watch = self._wait_for(_CPU)
            return self._result(label, run_task.remote(RemoteCall(work)), watch)

    def map(self, label: str, work: Callable[[T], R], items: Sequence[T]) -> list[R]:
        registry = self._registry  # Starts while Ray Data is imported.
        from rayforecast.platform.runtime import data_map

        def execute(pending: dict[int, T]) -> data_map.Outcomes:
            return data_map.on_tasks(RemoteCall(work), pending, registry, self._wait_for(_CPU))

        return self._collect(label, execute, items)

    def actors(
        self, label: str, build: Callable[[], Callable[[T], R]], items: Sequence[T], gpu: bool = False
    ) -> list[R]:
        from rayforecast.platform.runtime import data_map

        gpu = gpu and self.uses_gpus()
        bundle = capacity.TeamShape(1, gpu=gpu).bundle

        def execute(pending: dict[int, T]) -> data_map.Outcomes:
            watch = self._wait_for(bundle)
            most = len(pending) if capacity.may_fit(bundle, len(pending)) else capacity.most_places(bundle)
            first = max(1, min(most, capacity.places(bundle, capacity.live_nodes())))
            return data_map.on_actors(
                RemoteCall(build), pending, self._registry, watch, first=first, most=most, gpu=gpu
            )

        return self._collect(label, execute, items)

    def uses_gpus(self) -> bool:
        return capacity.uses_gpus(self.cluster)

    def train(self, label: str, work: Callable[[Team], None], storage: str) -> None:
        from rayforecast.platform.runtime import train_launch, train_progress

        with self._step(label) as update, train_progress.relayed_to(update) as relay:
            for attempt in range(1, ATTEMPTS + 1):
                # Planned anew each time, since a lost node may have left less room.
                shape = waiting.gather_team(self.cluster, self.progress.say)
                self._check_new_nodes()
                try:
                    return train_launch.launch(work, storage, shape, callbacks=[relay])
                except WorkerLost as error:
                    if attempt == ATTEMPTS:
                        raise self._lost(label, error) from error
                    self.progress.say(
                        f"{label}: a worker was lost; resuming from the last checkpoint ({summary(error)})"
                    )

    def check_training(self) -> None:
        """Raise now the `JobError` that `train` would, if the cluster can never meet the job's request."""
        capacity.plan_team(self.cluster)

    def check_shared(self, folder: Folder) -> None:
        """Check that the folder can be written and, from now on, that every node sees it."""
        self._output = SharedFolder(folder)
        self._check_new_nodes()

    def _check_new_nodes(self) -> None:
        if self._output:
            self._output.check_new_nodes()

    @contextmanager
    def _step(self, label: str, total: int | None = None) -> Iterator[Update]:
        """A node that joined during the step is checked too: it may have used a disk of its own."""
        with self.progress.step(label, total) as update:
            try:
                yield update
            except Exception:
                self._check_new_nodes()
                raise
            self._check_new_nodes()

    def _wait_for(self, bundle: Bundle) -> waiting.NodeWatch:
        """Wait until work of this size can start. The result watches that it can go on."""
        if not capacity.may_fit(bundle):
            raise JobError(
                "cluster.gpu is true, and the cluster has no GPU. Remove the key, or add one."
                if "GPU" in bundle
                else "The Ray cluster has no CPUs for tasks and cannot start any. Add a worker node."
            )
        waiting.wait_for_worker(bundle, self.cluster, self.progress.say)
        self._check_new_nodes()
        return waiting.NodeWatch(bundle, self.cluster, self.progress.say)

    def _result(self, label: str, reference: ray.ObjectRef, watch: Callable[[], None]) -> Any:
        try:
            while not ray.wait([reference], timeout=1)[0]:
                watch()
            return ray.get(reference).unwrap()
        except LOSSES as error:
            raise self._lost(label, error) from error
        except BaseException:
            _cancel([reference])
            raise

    def _collect(self, label: str, execute: Callable[[dict[int, Any]], Any], items: Sequence[Any]) -> list:
        """Execute until every item has a result. After a loss, only the items without one run again."""
        results: dict[int, Any] = {}
        losses = 0
        with self._step(label, len(items)) as update:
            while pending := {place: item for place, item in enumerate(items) if place not in results}:
                try:
                    with closing(execute(pending)) as outcomes:
                        for place, outcome in outcomes:
                            results[place], losses = outcome.unwrap(), 0
                            update(len(results))
                except LOSSES as error:
                    losses += getattr(error, "times", 1)
                    if losses >= ATTEMPTS:
                        raise self._lost(label, error) from error
                    self.progress.say(f"{label}: a worker was lost; its work runs again")
        return [results[place] for place in range(len(items))]

    def _lost(self, label: str, error: Exception) -> RayforecastError:
        return RayforecastError(
            f"{label}: workers kept dying ({summary(error)}). Where Ray gives no other reason, the usual one "
            f"is too little memory for each CPU. See {self.log_file}; running again resumes the job."
        )


def _cancel(references: list[ray.ObjectRef]) -> None:
    # Cancelling a task in the instant after it was submitted can abort the driver, on a check in Ray's core.
    for unfinished in ray.wait(references, num_returns=len(references), timeout=1)[1] if references else []:
        ray.cancel(unfinished)
