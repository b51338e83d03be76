"""One launch of Ray Train, from the driver or from inside a Ray Tune trial."""

from __future__ import annotations

import os
import re
import signal
import tempfile
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
import ray
import ray.train
import torch
from ray.train.torch import TorchConfig, TorchTrainer

from rayforecast.errors import RayforecastError
from rayforecast.platform.runtime import capacity, internals
from rayforecast.platform.runtime.capacity import TeamShape
from rayforecast.platform.runtime.device import reserved_device
from rayforecast.platform.runtime.process_group import FileRendezvous
from rayforecast.platform.runtime.remote_call import LOSSES, RemoteCall, WorkerLost, summary
from rayforecast.platform.runtime.workers import Team
from rayforecast.platform.storage.folder import Folder, locate
from rayforecast.platform.storage.retries import explain, is_storage_failure, outlast

CHECKPOINT = "checkpoint.safetensors"

_SETTINGS = {
    # `report` blocks until the controller has polled the one before; by default it does so every 2 s.
    "RAY_TRAIN_HEALTH_CHECK_INTERVAL_S": "0.2",
    # The watcher is one more process, and a checkpoint already covers a node that is taken away.
    "RAY_TRAIN_ENABLE_PREEMPTION_WATCHER": "0",
    # Ray's default of 60 s is too short for a node that must first install the runtime environment.
    "RAY_TRAIN_WORKER_GROUP_START_TIMEOUT_S": "300",
    "RAY_TRAIN_ENABLE_PRINT_PATCH": "0",
    "RAY_CHDIR_TO_TRIAL_DIR": "0",
}
_PEER_HAS_GONE = re.compile(
    r"connection (was )?(likely )?(closed|reset|refused)|broken pipe|timed out|ncclRemoteError"
    r"|remote process exited|communicator was aborted",
    re.IGNORECASE,
)


class RayTeam:
    """`Team` inside a Ray Train worker.

    The checkpoint is one file, replaced atomically through `Folder`. Ray Train's own checkpoint index is
    rewritten in place and without retries, so a killed driver or an S3 outage could leave it unusable.
    """

    def __init__(self, storage: Folder) -> None:
        context = ray.train.get_context()
        self.rank, self.size, self.device = (
            context.get_world_rank(),
            context.get_world_size(),
            reserved_device(),
        )
        self._storage = storage

    def restore(self) -> dict[str, bytes] | None:
        try:
            return {name: array.tobytes() for name, array in self._storage.read_arrays(CHECKPOINT).items()}
        except FileNotFoundError:
            return None

    def report(self, metrics: dict[str, Any], checkpoint: dict[str, bytes] | None) -> None:
        # Reporting is a barrier, so every rank has restored the old checkpoint before it is replaced.
        ray.train.report(metrics)
        if checkpoint is not None and self.rank == 0:
            files = {name: np.frombuffer(content, np.uint8) for name, content in checkpoint.items()}
            self._storage.write_arrays(CHECKPOINT, files)


def _on_worker(call: RemoteCall, storage: Folder, threads: int, config: TorchConfig, rendezvous: str) -> None:
    call.prepare(threads)
    torch.set_num_threads(threads)
    team = RayTeam(storage)
    if isinstance(config, FileRendezvous):
        config.join(rendezvous, team.rank, team.size)
    call.work(team)


def launch(
    work: Callable[[Team], None], storage: str, shape: TeamShape, callbacks: Sequence[Any] = ()
) -> None:
    """Run `work` on each worker, in a process group, resuming from the checkpoint under `storage`.

    `callbacks` are Ray Train's, such as `TuneReportCallback()`. Raises `WorkerLost` when a worker dies.
    """
    for name, value in _SETTINGS.items():
        os.environ.setdefault(name, value)
    try:
        outlast(storage, lambda: _fit(work, storage, shape, callbacks))
    except OSError as error:
        if is_storage_failure(error):
            raise explain(storage, error) from error
        raise


def _fit(work: Callable[[Team], None], storage: str, shape: TeamShape, callbacks: Sequence[Any]) -> None:
    system, path = locate(storage.rstrip("/"))
    config = (FileRendezvous if capacity.is_on_loopback() else TorchConfig)("nccl" if shape.gpu else "gloo")
    with tempfile.TemporaryDirectory(prefix="rayforecast-") as folder:
        on_worker = partial(
            _on_worker, RemoteCall(work), Folder(storage), shape.cpus, config, f"{folder}/store"
        )
        trainer = TorchTrainer(
            lambda: on_worker(),
            torch_config=config,
            scaling_config=ray.train.ScalingConfig(
                num_workers=shape.workers, use_gpu=shape.gpu, resources_per_worker=shape.bundle
            ),
            run_config=ray.train.RunConfig(
                name=os.path.basename(path),
                storage_path=os.path.dirname(path),
                storage_filesystem=system,
                # Ray would also retry bad data, and wait for ever for a team that no longer fits.
                failure_config=ray.train.FailureConfig(  # type: ignore[call-arg]
                    max_failures=0, controller_failure_limit=0, max_preemption_failures=0
                ),
                callbacks=list(callbacks),
            ),
        )
        try:
            with _interruptible(), internals.lean_training():
                trainer.fit()
        except ray.train.TrainingFailedError as error:
            raise root_cause(error) from error


@contextmanager
def _interruptible() -> Iterator[None]:
    """Ray Train's handler of Ctrl-C stops the workers, but then exits with status 0, and is never removed."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    handler = signal.getsignal(signal.SIGINT)
    try:
        yield
    except SystemExit as stop:
        if stop.code:
            raise
        raise KeyboardInterrupt from None
    finally:
        signal.signal(signal.SIGINT, handler)


def root_cause(error: Exception) -> Exception:
    """The failure that matters: when one rank fails, the others fail too, in their next collective."""
    if isinstance(error, ray.train.ControllerError):
        failures = [error.controller_failure]
    else:
        failures = list(getattr(error, "worker_failures", {}).values()) or [error]
    for failure in failures:
        if isinstance(failure, RayforecastError) or is_storage_failure(failure):
            return failure
    own = [failure for failure in failures if not _lost_its_peer(failure)]
    if lost := [failure for failure in own if _is_loss(failure)] or (not own and failures):
        return WorkerLost(summary(lost[0]))
    return RayforecastError(f"Training failed: {summary(own[0])}")


def _is_loss(failure: Exception) -> bool:
    """Ray Train reports a worker that died or never started with errors of its own, which are not public."""
    return isinstance(failure, LOSSES) or type(failure).__module__.startswith("ray.train.")


def _lost_its_peer(failure: Exception) -> bool:
    return isinstance(failure, RuntimeError) and bool(
        _PEER_HAS_GONE.search(str(getattr(failure, "cause", failure)))
    )
