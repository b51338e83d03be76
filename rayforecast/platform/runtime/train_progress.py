"""Carries training metrics from Ray Train's controller to the driver's progress display."""

from __future__ import annotations

import json
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from ray.train import UserCallback

from rayforecast.platform.runtime.progress import Update


class Relay(UserCallback):
    """Ray keeps the controller on the driver's node, so a local file saves starting an actor."""

    def __init__(self, path: Path) -> None:
        self.path = path

    def after_report(self, run_context: Any, metrics: list[dict[str, Any]], checkpoint: Any) -> None:
        first = metrics[0]
        if "done" in first:
            state = [float(first["done"]), float(first.get("total") or 0) or None, str(first.get("note", ""))]
            with suppress(OSError):
                self.path.write_text(json.dumps(state))


@contextmanager
def relayed_to(update: Update) -> Iterator[Relay]:
    """A callback for Ray Train that passes the metrics `done`, `total` and `note` to `update`."""
    finished = threading.Event()

    def show(path: Path) -> None:
        # A file that is missing or half written is read again at the next turn.
        with suppress(OSError, ValueError):
            update(*json.loads(path.read_text()))

    def follow(path: Path) -> None:
        while not finished.wait(0.25):
            show(path)
        show(path)

    with tempfile.TemporaryDirectory(prefix="rayforecast-") as folder:
        relay = Relay(Path(folder, "progress.json"))
        follower = threading.Thread(target=follow, args=(relay.path,), daemon=True)
        follower.start()
        try:
            yield relay
        finally:
            finished.set()
            follower.join()
