"""Ray Train's `TorchTrainer`, without the helper processes and the open port that this job can spare."""

from __future__ import annotations

import tempfile
from datetime import timedelta
from typing import Any

import ray
import torch.distributed
from ray.train.torch import TorchConfig
from ray.train.torch.config import _TorchBackend
from ray.train.v2._internal.callbacks.datasets import DatasetsCallback
from ray.train.v2._internal.callbacks.placement_group_callback import PlacementGroupCleanerCallback
from ray.train.v2._internal.execution.callback import WorkerGroupCallback
from ray.train.v2.torch.torch_trainer import TorchTrainer

from rayforecast.runtime.capacity import live_nodes


class _NoDatasets(WorkerGroupCallback):
    """Each rank reads its own shards, so the actor that would serve Ray datasets is not started."""

    def before_init_train_context(self, workers: list[Any]) -> dict[str, list[Any]]:
        return {"dataset_shard_provider": [None] * len(workers)}


class LeanTrainer(TorchTrainer):
    """Each helper process that is left out costs about two CPU seconds of imports."""

    controller: Any = None

    def _register_sigint_handler(self, controller: Any) -> None:
        """Ray's own handler turns Ctrl-C into exit status 0, and is never removed."""
        self.controller = controller

    def _create_default_callbacks(self) -> list[Any]:
        # A driver's workers are freed with its job. Only a Tune trial needs the cleaner.
        in_trial = ray.get_runtime_context().worker.mode == ray.WORKER_MODE
        return [
            _NoDatasets() if isinstance(callback, DatasetsCallback) else callback
            for callback in super()._create_default_callbacks()
            if in_trial or not isinstance(callback, PlacementGroupCleanerCallback)
        ]


class _OneNodeBackend(_TorchBackend):
    """The ranks meet through a file, because torch's TCP store listens on every interface."""

    def on_start(self, worker_group: Any, backend_config: Any) -> None:
        self._folder = tempfile.TemporaryDirectory(prefix="rayforecast-")
        store, size = f"file://{self._folder.name}/store", len(worker_group)

        def join(rank: int) -> None:
            timeout = timedelta(seconds=backend_config.timeout_s)
            torch.distributed.init_process_group(backend_config.backend, store, timeout, size, rank)

        ray.get([worker_group.execute_single_async(rank, join, rank) for rank in range(size)])

    def on_shutdown(self, worker_group: Any, backend_config: Any) -> None:
        try:
            super().on_shutdown(worker_group, backend_config)
        finally:
            self._folder.cleanup()


class _OneNodeConfig(TorchConfig):
    @property
    def backend_cls(self) -> type:
        return _OneNodeBackend


def torch_config(gpu: bool) -> TorchConfig:
    """NCCL on GPUs and gloo on CPUs."""
    embedded = len(live_nodes()) == 1 and ray.util.get_node_ip_address() == "127.0.0.1"
    return (_OneNodeConfig if embedded else TorchConfig)(backend="nccl" if gpu else "gloo")
