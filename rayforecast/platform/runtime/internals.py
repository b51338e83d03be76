"""Every use of a private or deprecated part of Ray. Each makes Ray quicker or quieter, and is optional.

A patch whose target is missing is skipped. Those that change what Ray does apply only to the
versions of Ray that they were tested on.
"""

from __future__ import annotations

import importlib
import logging
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import ray

TESTED_VERSIONS = ("2.59.", "2.60.", "2.61.")


def _find(name: str) -> Any:
    """What `module` or `module:attribute` names, or None."""
    module, _, attribute = name.partition(":")
    try:
        found = importlib.import_module(module)
    except ImportError:
        return None
    return getattr(found, attribute, None) if attribute else found


@contextmanager
def _patched(owner_name: str, attribute: str, value: object) -> Iterator[None]:
    owner = _find(owner_name)
    with ExitStack() as stack:
        if owner is not None and hasattr(owner, attribute):
            stack.callback(setattr, owner, attribute, getattr(owner, attribute))
            setattr(owner, attribute, value)
        yield


def _is_tested() -> bool:
    return ray.__version__.startswith(TESTED_VERSIONS)


@contextmanager
def console_output_to(write: Callable[[str], None]) -> Iterator[None]:
    """Give Ray's log records and its workers' output to `write`.

    Ray has no setting for this: each library adds a console handler when it is imported, and workers'
    output is printed. Redirecting the whole process would swallow the caller's own output too.
    """

    def record(handler: logging.Handler, entry: logging.LogRecord) -> None:
        write(handler.format(entry))

    def output(data: dict[str, Any], *_: Any, **__: Any) -> None:
        for line in data.get("lines", ()):
            write(f"({data.get('ip', '')} pid={data.get('pid')}) {line}")

    with (
        _patched("ray._private.log:PlainRayHandler", "emit", record),
        _patched("ray._private.worker", "print_worker_logs", output),
    ):
        yield


@contextmanager
def lean_start(dashboard: bool) -> Iterator[dict[str, Any]]:
    """For the `ray.init` of an embedded Ray. Gives further arguments for it."""
    with ExitStack() as stack:
        # Ray reads `address.LOOPBACK` as it is imported, which a Python caller may have done already.
        stack.enter_context(_patched("ray._private.ray_constants", "ENABLE_RAY_CLUSTER", False))
        if dashboard or not _is_tested():
            yield {}
            return
        # Without a dashboard these two processes only gather usage statistics and autoscaler status.
        for method in ("start_api_server", "start_monitor"):
            stack.enter_context(_patched("ray._private.node:Node", method, lambda *_, **__: None))
        yield {"_system_config": {"enable_metrics_collection": False}}


@contextmanager
def lean_training() -> Iterator[None]:
    """For a Ray Train `fit`. Leaves out two helper processes, of about two CPU seconds each."""
    trainer, method = (
        "ray.train.v2.api.data_parallel_trainer:DataParallelTrainer",
        "_create_default_callbacks",
    )
    defaults = getattr(_find(trainer), method, None)
    base = _find("ray.train.v2._internal.execution.callback:WorkerGroupCallback")
    if not (_is_tested() and defaults and base):
        yield
        return

    class NoDatasets(base):  # type: ignore[misc, valid-type]
        """Each rank reads its own shards, so the actor that would serve Ray datasets is not started."""

        def before_init_train_context(self, workers: list[Any]) -> dict[str, list[Any]]:
            return {"dataset_shard_provider": [None] * len(workers)}

    def fewer(self: Any) -> list[Any]:
        # A driver's workers are freed with its job. Only a Tune trial, which is an actor, needs the cleaner.
        in_trial = ray.get_runtime_context().get_actor_id() is not None
        return [
            NoDatasets() if type(callback).__name__ == "DatasetsCallback" else callback
            for callback in defaults(self)
            if in_trial or type(callback).__name__ != "PlacementGroupCleanerCallback"
        ]

    with _patched(trainer, method, fewer):
        yield


def map_on_actors(dataset: Any, actor: type, **options: Any) -> Any:
    """`dataset.map_batches`, without restarts. With them, Ray's core prints a false alarm for each pool."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "`ray_remote_args` is deprecated")
        return dataset.map_batches(actor, **options, **({"max_restarts": 0} if _is_tested() else {}))
