"""Which Ray a command uses. Does not import Ray."""

from __future__ import annotations

import os

JOB_CONFIG = "RAY_JOB_CONFIG_JSON_ENV_VAR"
"""Set for the driver of a submitted job."""

LOOPBACK = {"RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0"}
"""On any system, this keeps Ray on 127.0.0.1. Ray reads it as it is imported."""


def has_cluster() -> bool:
    """Whether this process is told of a cluster to join."""
    return bool(os.environ.get("RAY_ADDRESS")) or JOB_CONFIG in os.environ


def keep_own_ray_on_loopback() -> None:
    """For a process that is rayforecast's alone, before it imports Ray."""
    if not has_cluster():
        os.environ.update(LOOPBACK)
