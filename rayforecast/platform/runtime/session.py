"""Joining a Ray cluster, or starting an embedded one, for the length of a command."""

from __future__ import annotations

import json
import os
import socket
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import ray

from rayforecast.errors import JobError, RayforecastError
from rayforecast.job.operations import ClusterSpec
from rayforecast.platform.runtime import capacity, internals
from rayforecast.platform.runtime.address import JOB_CONFIG, LOOPBACK, has_cluster
from rayforecast.platform.runtime.logs import native_output_to, ray_output_to
from rayforecast.platform.runtime.progress import Progress
from rayforecast.platform.runtime.ray_workers import RayWorkers
from rayforecast.platform.storage.endpoint import s3_settings
from rayforecast.platform.storage.environment import environment

_DASHBOARD_PORT = 8265
_EMBEDDED_ENVIRONMENT = {
    **LOOPBACK,
    "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo",
    # Left alone, NCCL takes any interface but loopback. The GPUs of one machine talk without a network.
    "NCCL_SOCKET_IFNAME": "lo",
    "NCCL_IB_DISABLE": "1",
    "RAY_USAGE_STATS_ENABLED": "0",
    "OMP_NUM_THREADS": "1",
}


class CannotJoin(JobError):
    """The cluster that this process was told of is out of reach."""


@contextmanager
def start_workers(
    cluster: ClusterSpec, log_file: Path, progress: Progress | None = None, *, dashboard: bool = False
) -> Iterator[RayWorkers]:
    """Workers on the Ray that this process has or is told of, or else on an embedded one.

    `dashboard` gives an embedded Ray its dashboard. Ray Tune needs it to clean up after stopped trials.
    """
    progress = progress or Progress(silent=True)
    with ray_output_to(log_file) as log, ExitStack() as stack:
        if not ray.is_initialized():
            progress.say("Joining the Ray cluster" if has_cluster() else "Starting Ray on this machine")
            stack.callback(ray.shutdown)
            with native_output_to(log):
                if has_cluster():
                    _join()
                else:
                    _embed(dashboard)
            if not has_cluster() and not capacity.is_on_loopback():
                ((name, value),) = LOOPBACK.items()
                progress.say(
                    f"Ray listens on the network. Set {name}={value} before Python starts to stop that"
                )
        yield RayWorkers(cluster, progress, log_file)


def dashboard_address() -> str | None:
    """The dashboard of the Ray that this process is connected to, if it has one."""
    # Once connected, this only describes the connection. "local" stops it from looking for a cluster first.
    address = ray.init("local", ignore_reinit_error=True).dashboard_url
    return f"http://{address}" if address else None


def _join() -> None:
    address = os.environ.get("RAY_ADDRESS") or "auto"
    if "://" in address:
        raise CannotJoin(
            f"RAY_ADDRESS is a {address.split('://')[0]}:// address, and Ray Data and Ray Train need a "
            "driver inside the cluster. Use `ray job submit`, set it to the head's HOST:PORT on a node of "
            "the cluster, or unset it to run on this machine."
        )
    # Ray refuses a variable that the submitted job's runtime environment also sets.
    submitted = json.loads(os.environ.get(JOB_CONFIG, "{}")).get("runtime_env") or {}
    settings = {
        name: value for name, value in s3_settings().items() if name not in submitted.get("env_vars", {})
    }
    try:
        ray.init(address, runtime_env={"env_vars": settings} if settings else None)
    except (ConnectionError, ValueError, ray.exceptions.AuthenticationError) as error:
        raise CannotJoin(
            f"Cannot join the Ray cluster at {address}. Check RAY_ADDRESS and the cluster's token, or unset "
            f"RAY_ADDRESS to run on this machine. ({error})"
        ) from error


def _embed(dashboard: bool) -> None:
    # Inherited rather than given as a runtime environment, which would waste the prestarted workers.
    variables, port = _EMBEDDED_ENVIRONMENT | s3_settings(), None
    if dashboard:
        # What frees a stopped trial's workers would otherwise ask whichever Ray it finds on the machine.
        port = _free_port(_DASHBOARD_PORT)
        variables["RAY_API_SERVER_ADDRESS"] = f"http://127.0.0.1:{port}"
    with environment(variables), internals.lean_start(dashboard) as options:
        labels = {capacity.EMBEDDED_LABEL: "true"}
        try:
            ray.init("local", include_dashboard=dashboard, dashboard_port=port, labels=labels, **options)
        except Exception as error:  # Ray raises a plain Exception when its node is too slow to start.
            raise RayforecastError(
                "Ray could not start on this machine. If the machine is very busy, run again when it is not. "
                f"Ray said: {error}"
            ) from error


def _free_port(preferred: int) -> int:
    try:
        listener = socket.create_server(("127.0.0.1", preferred))
    except OSError:
        listener = socket.create_server(("127.0.0.1", 0))
    with listener:
        return listener.getsockname()[1]
