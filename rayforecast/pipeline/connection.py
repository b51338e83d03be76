"""How a command gets its workers, and tells their cluster how it ended."""

from __future__ import annotations

import os
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rayforecast.errors import PublishRefused
from rayforecast.job.operations import ClusterSpec
from rayforecast.job.schema import Job
from rayforecast.models.registry import expand
from rayforecast.platform.runtime.address import has_cluster
from rayforecast.platform.runtime.progress import Progress
from rayforecast.platform.runtime.workers import InlineWorkers, Workers
from rayforecast.platform.storage.folder import Folder
from rayforecast.training.stage import uses_ray_train

if TYPE_CHECKING:
    from rayforecast.pipeline.release import Published

Connect = Callable[[Job, Progress, bool, bool], AbstractContextManager[Workers]]
"""The flags say whether the command may train, and whether it is small: over about when Ray had started."""
SMALL_INPUT, SMALL_NIGHT = 30_000_000, 3_000_000
"""The most that a small command has: bytes of input files, and series times periods to forecast from."""
_ROW_COST = 10
"""A row of the forecast costs about as much as this many periods of history."""


def log_file() -> Path:
    return Path(tempfile.gettempdir(), f"rayforecast-{datetime.now():%Y%m%dT%H%M%S}-{os.getpid()}.log")


@contextmanager
def on_ray(job: Job, progress: Progress, trains: bool, small: bool = False) -> Iterator[Workers]:
    """Workers on a cluster that is known to share the output, and to have room for training."""
    from rayforecast.platform.runtime.session import start_workers

    with start_workers(job.cluster, log_file(), progress) as workers:
        progress.say(f"Ray's own messages go to {workers.log_file}")
        workers.check_shared(Folder(job.output))
        if trains and uses_ray_train(expand(job.models)):
            workers.check_training()
        yield workers


@contextmanager
def inline(job: Job, progress: Progress, trains: bool, small: bool = False) -> Iterator[Workers]:
    """The same stages in this process."""
    yield InlineWorkers()


def by_engine(
    job: Job, progress: Progress, trains: bool, small: bool = False
) -> AbstractContextManager[Workers]:
    """The workers that `cluster.engine` asks for."""
    return (on_ray if uses_ray(job.cluster, small) else inline)(job, progress, trains)


def uses_ray(cluster: ClusterSpec, small: bool) -> bool:
    if cluster.engine != "auto":
        return cluster.engine == "ray"
    return not small or bool(cluster.gpu) or _has_ray()


def _has_ray() -> bool:
    """Whether this process is told of a cluster, or is connected to one."""
    return has_cluster() or ("ray" in sys.modules and sys.modules["ray"].is_initialized())


def is_small_night(before: dict[str, Any], input_bytes: int) -> bool:
    """Judged by the manifest of the run `before`, and by how much the input files have grown since."""
    counts, growth = before["counts"], max(input_bytes / max(before["inputs"]["bytes"], 1), 1)
    cells = counts["observed_periods"] + counts["unknown_periods"] + _ROW_COST * counts["forecast_rows"]
    return input_bytes <= SMALL_INPUT and growth * cells <= SMALL_NIGHT


def with_metrics(job: Job, progress: Progress, command: str, produce: Callable[[], Published]) -> Published:
    """Call `produce`. On a cluster, also export its outcome as metrics, even if it fails."""
    started = time.monotonic()

    def report(outcome: str, manifest: dict[str, Any] | None = None, error: Exception | None = None) -> None:
        if job.cluster.engine == "local" or not _has_ray():
            return
        from rayforecast.platform.runtime import capacity, metrics, session

        if isinstance(error, session.CannotJoin):
            return
        try:
            values = metrics.samples(job.output, command, outcome, time.monotonic() - started, manifest)
            with session.start_workers(job.cluster, log_file()):
                if not capacity.is_embedded():
                    metrics.export(values)
        except Exception as failure:  # The forecast matters more than its metrics.
            progress.say(f"The metrics of this run were not exported: {failure}")

    try:
        published = produce()
    except Exception as error:
        report("refused" if isinstance(error, PublishRefused) else "failed", error=error)
        raise
    report(published.state, None if published.state == "unchanged" else published.manifest)
    return published
