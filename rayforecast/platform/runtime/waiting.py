"""Waiting for a cluster that is busy or still growing, for at most `cluster.wait_minutes`."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import ray
from ray.util.placement_group import PlacementGroup, placement_group, remove_placement_group
from ray.util.scheduling_strategies import PlacementGroupSchedulingStrategy

from rayforecast.errors import JobError
from rayforecast.job.operations import ClusterSpec
from rayforecast.platform.runtime import capacity
from rayforecast.platform.runtime.capacity import Bundle, TeamShape
from rayforecast.platform.runtime.device import reserved_device
from rayforecast.platform.runtime.remote_call import LOSSES, RemoteCall, run_task

Say = Callable[[str], None]
_SILENT_SECONDS = 5


def wait_for_worker(bundle: Bundle, spec: ClusterSpec, say: Say) -> None:
    """Return once one task or actor of this size has room."""
    free = ray.available_resources()
    if all(free.get(name, 0) >= need for name, need in bundle.items()):
        return
    with _reserved(bundle, 1) as group:
        if not _wait(group, bundle, 1, spec, _describe(bundle), say):
            raise _no_worker(bundle, spec)


class NodeWatch:
    """Ends a step whose last usable node has gone, if no other comes. Call it while waiting for results."""

    def __init__(self, bundle: Bundle, spec: ClusterSpec, say: Say) -> None:
        self._bundle, self._spec, self._say = bundle, spec, say
        self._deadline: float | None = None

    def __call__(self) -> None:
        if capacity.places(self._bundle, capacity.live_nodes()):
            self._deadline = None
        elif self._deadline is None:
            self._deadline = time.monotonic() + 60 * self._spec.wait_minutes
            self._say(_waiting(self._spec, _describe(self._bundle)))
        elif time.monotonic() > self._deadline:
            raise _no_worker(self._bundle, self._spec)


def gather_team(spec: ClusterSpec, say: Say) -> TeamShape:
    """Wait until the planned team has room. One whose size the job left open settles for what has come."""
    shape = capacity.plan_team(spec)
    with _reserved(shape.bundle, shape.workers) as group:
        if _wait(group, shape.bundle, shape.workers, spec, str(shape), say):
            _check_gpus(group, shape)
            return shape
    if spec.workers is None:
        for workers in range(
            min(shape.workers - 1, capacity.places(shape.bundle, capacity.live_nodes())), 0, -1
        ):
            smaller = TeamShape(workers, shape.cpus, shape.gpu)
            with _reserved(shape.bundle, workers) as group:
                if group.wait(_SILENT_SECONDS):
                    _check_gpus(group, smaller)
                    return smaller
    raise JobError(
        f"The cluster had no room for {shape} within {spec.wait_minutes:g} minutes. See `ray status`, "
        f"then lower cluster.workers{', set cluster.gpu to false' * shape.gpu} or raise cluster.wait_minutes."
    )


@contextmanager
def _reserved(bundle: Bundle, count: int) -> Iterator[PlacementGroup]:
    # A pending placement group is a demand that the autoscaler sees, and that ends with the job.
    group = placement_group([bundle] * count)
    try:
        yield group
    finally:
        remove_placement_group(group)


def _wait(group: PlacementGroup, bundle: Bundle, count: int, spec: ClusterSpec, what: str, say: Say) -> bool:
    deadline = time.monotonic() + 60 * spec.wait_minutes
    if group.wait(min(60 * spec.wait_minutes, _SILENT_SECONDS)):
        return True
    say(_waiting(spec, what))
    while time.monotonic() < deadline and capacity.may_fit(bundle, count):
        if group.wait(2):
            return True
    return False


def _check_gpus(group: PlacementGroup, shape: TeamShape) -> None:
    """Raise torch's own reason now, before a GPU that it cannot use shows as a failure of NCCL."""
    checks = [
        run_task.options(
            num_gpus=1, max_retries=0, scheduling_strategy=PlacementGroupSchedulingStrategy(group, worker)
        ).remote(RemoteCall(reserved_device))
        for worker in range(shape.workers * shape.gpu)
    ]
    # A node that is lost meanwhile is left for training to find.
    for check in ray.wait(checks, num_returns=len(checks), timeout=300)[0] if checks else []:
        try:
            ray.get(check).unwrap()
        except LOSSES:
            continue


def _describe(bundle: Bundle) -> str:
    return "a worker with a free GPU" if "GPU" in bundle else "a worker with a free CPU"


def _waiting(spec: ClusterSpec, what: str) -> str:
    return f"Waiting up to {spec.wait_minutes:g} minutes for {what}"


def _no_worker(bundle: Bundle, spec: ClusterSpec) -> JobError:
    return JobError(
        f"The cluster did not provide {_describe(bundle)} within {spec.wait_minutes:g} minutes. See `ray "
        f"status` for nodes that failed to start{', set cluster.gpu to false' * ('GPU' in bundle)} or raise "
        "cluster.wait_minutes. Running again resumes the job."
    )
