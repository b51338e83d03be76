"""What the cluster has, what it can grow to, and the training team that fits."""

from __future__ import annotations

import os
from dataclasses import dataclass
from pathlib import Path

import ray
import yaml

from rayforecast.errors import JobError
from rayforecast.job.operations import ClusterSpec

MAX_DEFAULT_WORKERS = 8
"""The networks are small: beyond this, exchanging gradients costs more than another worker gives."""

LAUNCHER_FILE = Path("~/ray_bootstrap_config.yaml").expanduser()

EMBEDDED_LABEL = "rayforecast/embedded"

Bundle = dict[str, float]
"""The resources that one worker holds."""
Nodes = list[tuple[dict[str, float], int]]
"""The resources of each kind of node, and how many there are of it."""


@dataclass(frozen=True)
class TeamShape:
    """The training workers, and what each one holds."""

    workers: int
    cpus: int = 1
    gpu: bool = False

    @property
    def bundle(self) -> Bundle:
        return {"CPU": self.cpus, "GPU": 1} if self.gpu else {"CPU": self.cpus}

    def __str__(self) -> str:
        return f"{self.workers} training worker(s) with {self.cpus} CPU(s){' and a GPU' * self.gpu} each"


def live_nodes() -> Nodes:
    return [(node["Resources"], 1) for node in ray.nodes() if node["Alive"]]


def possible_nodes() -> Nodes:
    """The most that a cluster from `ray up` may run. Ray tells a driver of that only through this file."""
    if not LAUNCHER_FILE.exists() or is_embedded():
        return []
    config = yaml.safe_load(LAUNCHER_FILE.read_text())
    return [
        (kind.get("resources", {}), kind.get("max_workers", 0) + (name == config["head_node_type"]))
        for name, kind in config["available_node_types"].items()
    ]


def growth_is_unknown() -> bool:
    """Whether this is a KubeRay cluster, whose limits are known to Kubernetes alone."""
    return "RAY_USAGE_STATS_KUBERAY_IN_USE" in os.environ and not is_embedded()


def is_embedded() -> bool:
    """Whether rayforecast started this Ray for itself."""
    return any(EMBEDDED_LABEL in node.get("Labels", {}) for node in ray.nodes())


def is_on_loopback() -> bool:
    """Whether this is one node that no other machine can reach."""
    return [node["NodeManagerAddress"] for node in ray.nodes() if node["Alive"]] in (["127.0.0.1"], ["::1"])


def places(bundle: Bundle, nodes: Nodes) -> int:
    """How many workers of this size fit. A worker cannot straddle two nodes."""
    return sum(
        count * min(int(has.get(name, 0) // need) for name, need in bundle.items()) for has, count in nodes
    )


def most_places(bundle: Bundle) -> int:
    return max(places(bundle, live_nodes()), places(bundle, possible_nodes()))


def may_fit(bundle: Bundle, count: int = 1) -> bool:
    return growth_is_unknown() or most_places(bundle) >= count


def uses_gpus(spec: ClusterSpec) -> bool:
    return most_places({"GPU": 1}) > 0 if spec.gpu is None else spec.gpu


def plan_team(spec: ClusterSpec) -> TeamShape:
    """The team to ask for; a `JobError` if the cluster could never hold it."""
    one = TeamShape(1, spec.cpus_per_worker, uses_gpus(spec))
    most = most_places(one.bundle)
    default = min(most, MAX_DEFAULT_WORKERS)
    if one.gpu:
        default = max(default, places(one.bundle, live_nodes()))
    shape = TeamShape(spec.workers or max(default, 1), one.cpus, one.gpu)
    if not may_fit(shape.bundle, shape.workers):
        raise JobError(
            f"The job asks for {shape}, and the cluster has room for {most} at most. Lower cluster.workers "
            f"or cluster.cpus_per_worker{', set cluster.gpu to false' * shape.gpu}, or add nodes."
        )
    return shape
