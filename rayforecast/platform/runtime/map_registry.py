"""An actor that knows the attempts and the actors of each Ray Data map.

Ray Data retries a lost item without limit, gives no handles to a pool's actors, and leaves them running
after a failure. This module does not import it, so that the actor's process starts quickly.
"""

from __future__ import annotations

from collections import Counter
from typing import Any

import ray
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy


def on_this_node() -> NodeAffinitySchedulingStrategy:
    """For a helper actor, which must not be lost with a worker's node."""
    return NodeAffinitySchedulingStrategy(ray.get_runtime_context().get_node_id(), soft=False)


def start_registry() -> Any:
    return ray.remote(MapRegistry).options(num_cpus=0, scheduling_strategy=on_this_node()).remote()


class MapRegistry:
    def __init__(self) -> None:
        self._attempts: dict[str, Counter[int]] = {}
        self._actors: dict[str, list[tuple[Any, str]]] = {}
        self._closed: set[str] = set()

    def begin(self, map_id: str, position: int) -> int | None:
        """Which attempt at the item this is, from 1. None once nobody wants its result."""
        if map_id in self._closed:
            return None
        attempts = self._attempts.setdefault(map_id, Counter())
        attempts[position] += 1
        return attempts[position]

    def add_actor(self, map_id: str, actor: Any, node: str) -> None:
        self._actors.setdefault(map_id, []).append((actor, node))
        if map_id in self._closed:
            self.close(map_id)

    def nodes(self, map_id: str) -> set[str]:
        return {node for _, node in self._actors.get(map_id, [])}

    def close(self, map_id: str) -> None:
        self._closed.add(map_id)
        self._attempts.pop(map_id, None)
        for actor, _ in self._actors.pop(map_id, []):
            ray.kill(actor)
