"""Checks that every node which takes work sees the same local output folder as the driver."""

from __future__ import annotations

import uuid
from contextlib import suppress

import ray
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from rayforecast.errors import JobError
from rayforecast.platform.runtime.remote_call import LOSSES, RemoteCall, run_task
from rayforecast.platform.storage.folder import Folder


class SharedFolder:
    """Making one checks that the folder can be written."""

    def __init__(self, folder: Folder) -> None:
        self._folder = folder
        self._checked = {ray.get_runtime_context().get_node_id()}
        self._probe([])

    def check_new_nodes(self) -> None:
        """Nodes join at any time, so this is called around every step."""
        if self._folder.on_s3:
            return
        working = (node for node in ray.nodes() if node["Alive"] and node["Resources"].get("CPU"))
        new = {
            node["NodeID"]: node["NodeManagerAddress"]
            for node in working
            if node["NodeID"] not in self._checked
        }
        if new and (without := self._probe(list(new))):
            raise JobError(
                f"{self._folder.uri} is a local folder that {len(without)} of the cluster's nodes do not "
                f"share (for example {new[without[0]]}). Use an s3:// address, or a folder mounted on every "
                "node."
            )
        self._checked |= new.keys()

    def _probe(self, nodes: list[str]) -> list[str]:
        """Those of the nodes that cannot see a new file."""
        name, without = f".probe-{uuid.uuid4().hex}", []
        self._folder.write_bytes(name, b"")
        try:
            probes = [
                run_task.options(
                    num_cpus=0, scheduling_strategy=NodeAffinitySchedulingStrategy(node, soft=False)
                ).remote(RemoteCall(self._folder.exists), name)
                for node in nodes
            ]
            for node, probe in zip(nodes, probes, strict=True):
                # A node that has gone will take no work.
                with suppress(ray.exceptions.TaskUnschedulableError, *LOSSES):
                    if not ray.get(probe).value:
                        without.append(node)
        finally:
            self._folder.remove_file(name)
        return without
