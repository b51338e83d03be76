"""The runs of an output, which come and go while the page is open."""

from __future__ import annotations

import threading
from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any, TypeVar

from rayforecast.errors import JobError, RayforecastError
from rayforecast.outputs.results import open_run
from rayforecast.outputs.viewer.content import RunContent, reading
from rayforecast.platform.storage.runs import Output

R = TypeVar("R")
_HELD = 2
"""Runs whose labels stay in memory: the latest, and one to compare it with."""


class RunGone(JobError):
    def __init__(self, run_id: str) -> None:
        super().__init__(f"Run {run_id} has been deleted. Open another run.")


class KeptRuns:
    def __init__(self, output: str, named: str | None = None) -> None:
        """A page opens the `named` run, or else whichever is then the latest."""
        open_run(output, named)
        self.output, self.named = Output(output), named
        self._open, self._opening = lru_cache(_HELD)(partial(RunContent, output)), threading.Lock()

    def read(self, run_id: str | None, work: Callable[[RunContent], R]) -> R:
        run_id = run_id or self.named or self.output.latest()
        if run_id is None:
            raise JobError("This job has no published run any more.")
        if not self.output.is_complete(run_id):
            raise RunGone(run_id)
        try:
            with self._opening:
                content = self._open(run_id)
            with reading(run_id):
                return work(content)
        except RayforecastError:
            if not self.output.is_complete(run_id):
                raise RunGone(run_id) from None
            raise

    def state(self) -> dict[str, Any]:
        """Cheap enough to ask for every few seconds. Ids sort by cutoff, and then by time."""
        return {
            "latest": self.output.latest(),
            "named": self.named,
            "kept": (self.output.root / "runs").names(),
        }

    def listing(self) -> list[dict[str, Any]]:
        """Newest first."""
        runs = reversed(self.output.runs(strict=False))
        return [{name: run[name] for name in ("run", "cutoff", "created", "status")} for run in runs]
