"""How the training workers find each other."""

from __future__ import annotations

from datetime import timedelta

import torch.distributed
from ray.train.backend import Backend
from ray.train.torch import TorchConfig


class _NoSetUp(Backend):
    share_cuda_visible_devices = True


class FileRendezvous(TorchConfig):
    """For a Ray on loopback, since Ray Train's way, torch's TCP store, listens on every interface.

    It leaves the process group to each worker, which calls `join`.
    """

    @property
    def backend_cls(self) -> type:
        return _NoSetUp

    def join(self, path: str, rank: int, size: int) -> None:
        timeout = timedelta(seconds=self.timeout_s)
        torch.distributed.init_process_group(self.backend, f"file://{path}", timeout, size, rank)
