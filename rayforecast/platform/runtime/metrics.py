"""A command's outcome, timings, counts and accuracy, as Ray metrics. docs/guides/operations.md lists them."""

from __future__ import annotations

import threading
import time
from collections.abc import Iterator
from typing import Any, NamedTuple

import ray
from ray.util.metrics import Gauge

from rayforecast.platform.runtime.map_registry import on_this_node

EXPORT_SECONDS = 300.0
"""Ray drops a process's metrics when it ends, so an actor keeps these up until they have been scraped."""

_DESCRIPTIONS = {
    "finished_timestamp_seconds": "When the command ended, by outcome.",
    "duration_seconds": "How long the command took.",
    "stage_seconds": "How long each stage of the run took.",
    "count": "The counts in the run's manifest.",
    "warnings": "How many warnings the run has.",
    "backtest_score": "Each model's backtest scores over all series.",
}


class Sample(NamedTuple):
    name: str
    tags: dict[str, str]
    value: float


def samples(
    output: str, command: str, outcome: str, seconds: float, manifest: dict[str, Any] | None
) -> list[Sample]:
    found = [
        ("finished_timestamp_seconds", {"outcome": outcome}, time.time()),
        ("duration_seconds", {}, seconds),
    ]
    return [
        Sample(name, {"output": output, "command": command, **tags}, float(value))
        for name, tags, value in [*found, *(_of_run(manifest) if manifest else [])]
        if isinstance(value, int | float)
    ]


def _of_run(manifest: dict[str, Any]) -> Iterator[tuple[str, dict[str, str], Any]]:
    yield "warnings", {}, len(manifest["warnings"])
    for stage, seconds in manifest["timings"].items():
        yield "stage_seconds", {"stage": stage}, seconds
    for name, count in manifest["counts"].items():
        yield "count", {"of": name}, count
    for model, scores in (manifest["accuracy"] or {}).get("scores", {}).items():
        for name, score in scores.items():
            yield "backtest_score", {"model": model, "score": name}, score


def export(values: list[Sample]) -> None:
    """Returns once Ray has the values. They outlive the driver by `EXPORT_SECONDS`."""
    exporter: Any = ray.remote(MetricsExporter).options(
        num_cpus=0, lifetime="detached", scheduling_strategy=on_this_node()
    )
    actor = exporter.remote(values, EXPORT_SECONDS)
    ray.get(actor.record.remote(), timeout=60)


class MetricsExporter:
    """A detached actor that ends itself."""

    def __init__(self, values: list[Sample], seconds: float) -> None:
        self._values = values
        self._gauges = {
            name: Gauge(f"rayforecast_{name}", _DESCRIPTIONS[name], tuple(tags))
            for name, tags in {sample.name: sample.tags for sample in values}.items()
        }
        arguments = (ray.get_runtime_context().current_actor, time.monotonic() + seconds)
        threading.Thread(target=self._repeat, args=arguments, daemon=True).start()

    def record(self) -> None:
        for name, tags, value in self._values:
            self._gauges[name].set(value, tags)

    def _repeat(self, actor: Any, deadline: float) -> None:
        try:
            while time.monotonic() < deadline:
                self.record()
                time.sleep(2)
        finally:
            ray.kill(actor)
