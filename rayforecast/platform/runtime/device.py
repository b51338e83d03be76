"""The torch device of the work that is running in this process."""

from __future__ import annotations

import os
import sys

from rayforecast.errors import JobError


def reserved_device() -> str:
    """`cuda:N` in a Ray task or actor that reserved a GPU, and `cpu` everywhere else.

    Ray does not hide a node's GPUs from work that reserved none, so `torch.cuda.is_available()` is the
    wrong question. Raises `JobError`, with torch's reason, if the reserved GPU cannot be used.
    """
    ray = sys.modules.get("ray")
    if ray is None or not ray.is_initialized() or not (reserved := ray.get_gpu_ids()):
        return "cpu"
    # Ray Train shows each worker the GPUs of all the workers on its node.
    visible, gpu = os.environ.get("CUDA_VISIBLE_DEVICES", "").split(","), str(reserved[0])
    device = f"cuda:{visible.index(gpu) if gpu in visible else 0}"

    import torch

    try:
        # Runs a kernel, which also fails where torch was not built for this kind of GPU.
        torch.ones(1, device=device).add(1).item()
    except (AssertionError, RuntimeError) as error:
        raise JobError(
            f"Ray reserved a GPU on {ray.util.get_node_ip_address()}, but torch {torch.__version__} cannot "
            f"use it: {str(error).strip()}\nInstall a CUDA build of torch that suits the node's driver and "
            "let its container see the GPU, or set cluster.gpu to false."
        ) from error
    return device
