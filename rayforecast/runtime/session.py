"""Joining a Ray cluster, or starting an embedded one, for the length of a command."""

from __future__ import annotations

import json
import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import ray
from ray._private import node, ray_constants

from rayforecast.errors import JobError
from rayforecast.job.operations import ClusterSpec
from rayforecast.runtime.chatter import chatter_to, native_output_to, replaced
from rayforecast.runtime.progress import Progress
from rayforecast.runtime.ray_workers import RayWorkers
from rayforecast.storage.endpoint import s3_settings

_JOB_CONFIG = "RAY_JOB_CONFIG_JSON_ENV_VAR"

_EMBEDDED_ENVIRONMENT = {
    "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",  # On any system, this keeps Ray on 127.0.0.1.
    "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo",
    "RAY_USAGE_STATS_ENABLED": "0",
    "OMP_NUM_THREADS": "1",
}


@contextmanager
def start_workers(
    cluster: ClusterSpec, log_file: Path, progress: Progress | None = None, *, dashboard: bool = False
) -> Iterator[RayWorkers]:
    """Workers on the Ray that this process has or is told of, or else on an embedded one.

    `dashboard` gives an embedded Ray its dashboard. Ray Tune needs it to clean up after stopped trials.
    """
    progress = progress or Progress(silent=True)
    with chatter_to(log_file) as log, ExitStack() as stack:
        if not ray.is_initialized():
            joining = bool(os.environ.get("RAY_ADDRESS")) or _JOB_CONFIG in os.environ
            progress.say("Joining the Ray cluster" if joining else "Starting Ray on this machine")
            stack.callback(ray.shutdown)
            with native_output_to(log):
                if joining:
                    _join()
                else:
                    _embed(dashboard)
        yield RayWorkers(cluster, progress, log_file)


def _join() -> None:
    address = os.environ.get("RAY_ADDRESS") or "auto"
    if "://" in address:
        raise JobError(
            f"RAY_ADDRESS is a {address.split('://')[0]}:// address, and Ray Data and Ray Train need a "
            "driver inside the cluster. Use `ray job submit`, set it to the head's HOST:PORT on a node of "
            "the cluster, or unset it to run on this machine."
        )
    # Ray refuses a variable that the submitted job's runtime environment also sets.
    submitted = json.loads(os.environ.get(_JOB_CONFIG, "{}")).get("runtime_env") or {}
    settings = {
        name: value for name, value in s3_settings().items() if name not in submitted.get("env_vars", {})
    }
    try:
        ray.init(address, runtime_env={"env_vars": settings} if settings else None)
    except (ConnectionError, ValueError, ray.exceptions.AuthenticationError) as error:
        raise JobError(
            f"Cannot join the Ray cluster at {address}. Check RAY_ADDRESS and the cluster's token, or unset "
            f"RAY_ADDRESS to run on this machine. ({error})"
        ) from error


def _embed(dashboard: bool) -> None:
    with ExitStack() as stack:
        # Inherited rather than given as a runtime environment, which would waste the prestarted workers.
        stack.enter_context(_environment(_EMBEDDED_ENVIRONMENT))
        stack.enter_context(replaced(ray_constants, "ENABLE_RAY_CLUSTER", False))
        if not dashboard:
            # Without a dashboard these two processes only gather usage statistics and autoscaler status.
            stack.enter_context(replaced(node.Node, "start_api_server", lambda *_, **__: None))
            stack.enter_context(replaced(node.Node, "start_monitor", lambda *_, **__: None))
        ray.init(
            "local", include_dashboard=dashboard, _system_config={"enable_metrics_collection": dashboard}
        )


@contextmanager
def _environment(values: dict[str, str]) -> Iterator[None]:
    before = {name: os.environ[name] for name in values if name in os.environ}
    os.environ.update(values)
    try:
        yield
    finally:
        for name in values:
            del os.environ[name]
        os.environ.update(before)
