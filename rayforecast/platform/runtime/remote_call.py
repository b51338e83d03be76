"""Work as it travels to a Ray worker, and its outcome as it comes back."""

from __future__ import annotations

import os
import textwrap
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import pyarrow as pa
import ray
from ray import exceptions

from rayforecast.errors import RayforecastError
from rayforecast.platform.runtime.allocator import keep_freed_memory
from rayforecast.platform.storage.endpoint import s3_settings
from rayforecast.platform.storage.retries import explain, is_storage_failure, outlast

ATTEMPTS = 4


class WorkerLost(RayforecastError):
    """A worker or its node died, on each of `times` attempts."""

    def __init__(self, reason: str, times: int = 1) -> None:
        super().__init__(reason)
        self.times = times


LOSSES = (
    WorkerLost,
    exceptions.WorkerCrashedError,
    exceptions.NodeDiedError,
    exceptions.RayActorError,
    exceptions.ObjectLostError,
    exceptions.OutOfMemoryError,
    exceptions.LocalRayletDiedError,
)
"""A worker or its node has gone. Only these are worth another attempt."""


def summary(error: BaseException) -> str:
    """An error in one line of bounded length."""
    cause = getattr(error, "cause", None) or error  # Ray wraps what a task raised, with its traceback.
    name = "" if isinstance(cause, RayforecastError) else f"{type(cause).__name__}: "
    return textwrap.shorten(f"{name}{cause}", 600)


@dataclass(frozen=True)
class Outcome:
    """A known error travels as a value, so that Ray neither wraps it, logs it nor tries again."""

    value: Any = None
    error: RayforecastError | None = None

    def unwrap(self) -> Any:
        if self.error is not None:
            raise self.error
        return self.value


@dataclass(frozen=True)
class RemoteCall:
    """Carries the driver's S3 settings, since a Ray that was already running has never heard of them."""

    work: Callable[..., Any]
    settings: dict[str, str] = field(default_factory=s3_settings)

    def prepare(self, threads: int = 1) -> None:
        os.environ.update(self.settings)
        pa.set_cpu_count(threads)
        keep_freed_memory()

    def __call__(self, *arguments: Any) -> Outcome:
        self.prepare()
        try:
            # Work is idempotent, so an outage that strikes in the middle of a read is met by starting again.
            return Outcome(outlast("storage", lambda: self.work(*arguments)))
        except RayforecastError as error:
            return Outcome(error=error)
        except OSError as error:
            if is_storage_failure(error):
                return Outcome(error=explain("storage", error))
            raise


# Naming no exception to retry, Ray retries only when the worker or its node is lost.
@ray.remote(num_cpus=1, max_retries=ATTEMPTS - 1)
def run_task(call: RemoteCall, *arguments: Any) -> Outcome:
    return call(*arguments)
