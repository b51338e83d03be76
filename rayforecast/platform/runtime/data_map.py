"""Mapping over items with Ray Data, an item a block."""

from __future__ import annotations

import threading
import uuid
from collections.abc import Callable, Generator
from concurrent import futures
from contextlib import closing, suppress
from dataclasses import dataclass, field
from typing import Any, cast

import pyarrow as pa
import ray.data
from ray import cloudpickle

from rayforecast.platform.runtime import internals
from rayforecast.platform.runtime.remote_call import ATTEMPTS, Outcome, RemoteCall, WorkerLost

Outcomes = Generator[tuple[int, Outcome], None, None]
"""Each item's position and outcome, as they finish."""

_NO_PROGRESS_SECONDS = 6 * 3600
"""Ray's own limit of half an hour would cut short a long item, or a longer `cluster.wait_minutes`."""


@dataclass(frozen=True)
class _Map:
    """One map, as the driver and its workers know it."""

    registry: Any
    attempts: int
    """How many times Ray Data may start an item before the loss is the caller's to handle."""
    id: str = field(default_factory=lambda: uuid.uuid4().hex)

    def apply(self, call: Callable[[Any], Outcome], block: pa.Table) -> pa.Table:
        outcomes = [cloudpickle.dumps(self._attempt(call, **row)) for row in block.to_pylist()]
        return pa.table({"position": block["position"], "outcome": pa.array(outcomes, pa.large_binary())})

    def _attempt(self, call: Callable[[Any], Outcome], position: int, item: bytes) -> Outcome:
        attempt = ray.get(self.registry.begin.remote(self.id, position))
        if attempt is None or attempt > self.attempts:
            return Outcome(error=WorkerLost("a process died, or its node was lost", self.attempts))
        return call(cloudpickle.loads(item))

    def outcomes(self, dataset: ray.data.Dataset, watch: Callable[[], None]) -> Outcomes:
        with closing(_watched(_read(dataset), watch)) as outcomes:
            try:
                yield from outcomes
            finally:
                with suppress(ray.exceptions.RayError):
                    ray.get(self.registry.close.remote(self.id), timeout=60)


class _Actor:
    """Builds its work with the first item, where a failure is an outcome and not a crashed actor."""

    def __init__(self, build: RemoteCall, mapping: _Map) -> None:
        context = ray.get_runtime_context()
        ray.get(mapping.registry.add_actor.remote(mapping.id, context.current_actor, context.get_node_id()))
        self._build, self._map = build, mapping
        self._built: Outcome | None = None

    def __call__(self, block: pa.Table) -> pa.Table:
        return self._map.apply(self._run, block)

    def _run(self, item: Any) -> Outcome:
        self._built = self._built or self._build()
        return self._built if self._built.error else RemoteCall(self._built.value, self._build.settings)(item)


def _blocks(items: dict[int, Any]) -> ray.data.Dataset:
    rows = [{"position": position, "item": cloudpickle.dumps(item)} for position, item in items.items()]
    dataset = ray.data.from_items(rows, override_num_blocks=len(rows))
    context = dataset.context  # The dataset's own copy, so the caller's other datasets are not affected.
    context.enable_progress_bars = False
    context.print_on_execution_start = False
    context.raise_original_map_exception = True
    context.execution_no_progress_timeout_s = _NO_PROGRESS_SECONDS
    return dataset


def _read(dataset: ray.data.Dataset) -> Outcomes:
    for block in dataset.iter_batches(batch_size=None, batch_format="pyarrow", prefetch_batches=0):
        for row in cast(pa.Table, block).to_pylist():
            yield row["position"], cloudpickle.loads(row["outcome"])


def _watched(outcomes: Outcomes, watch: Callable[[], None]) -> Outcomes:
    """Calls `watch` each second while no outcome comes. Ray Data's iterator takes no time limit."""

    def fetch(into: futures.Future) -> None:
        try:
            into.set_result(next(outcomes, None))
        except BaseException as error:
            into.set_exception(error)

    following: futures.Future = futures.Future()
    try:
        while True:
            following = futures.Future()
            threading.Thread(target=fetch, args=(following,), daemon=True).start()
            while not futures.wait([following], timeout=1).done:
                watch()
            if (outcome := following.result()) is None:
                return
            yield outcome
    finally:
        # At once, unless the other thread is still inside the generator.
        following.add_done_callback(lambda _: outcomes.close())


def on_tasks(call: RemoteCall, items: dict[int, Any], registry: Any, watch: Callable[[], None]) -> Outcomes:
    mapping = _Map(registry, ATTEMPTS)

    def work(block: pa.Table) -> pa.Table:
        return mapping.apply(call, block)

    mapped = _blocks(items).map_batches(work, batch_size=None, batch_format="pyarrow", num_cpus=1)
    return mapping.outcomes(mapped, watch)


def on_actors(
    build: RemoteCall,
    items: dict[int, Any],
    registry: Any,
    watch: Callable[[], None],
    *,
    first: int,
    most: int,
    gpu: bool,
) -> Outcomes:
    """On a pool that starts with `first` actors and may grow to `most`."""
    mapping = _Map(registry, attempts=1)

    def watch_pool() -> None:
        watch()
        # Ray would restart the actor only once there is room again, and until then it would hold its item.
        used = ray.get(registry.nodes.remote(mapping.id))
        if used - {node["NodeID"] for node in ray.nodes() if node["Alive"]}:
            raise WorkerLost("a node was lost")

    # A pool grows only while items queue at its actors; one that cannot grow is better balanced without.
    pool = ray.data.ActorPoolStrategy(
        min_size=1, initial_size=first, max_size=most, max_tasks_in_flight_per_actor=1 + (most > first)
    )
    mapped = internals.map_on_actors(
        _blocks(items),
        _Actor,
        fn_constructor_args=(build, mapping),
        batch_size=1,  # Each block is one item. Ray wants a number when it reserves GPUs.
        batch_format="pyarrow",
        compute=pool,
        num_cpus=1,
        num_gpus=int(gpu),
    )
    return mapping.outcomes(mapped, watch_pool)
