"""The trials of one network's search, as JSON to resume from and as event files for TensorBoard."""

from __future__ import annotations

import tempfile
import time
import uuid
from pathlib import Path
from typing import Any, Literal

from pydantic import BaseModel, Field
from tensorboardX import summary
from tensorboardX.proto.event_pb2 import Event
from tensorboardX.record_writer import RecordWriter

from rayforecast.platform.storage.folder import Folder

_TRIALS = "trials.json"
_EVENTS = "events.out.tfevents.rayforecast"


class Check(BaseModel):
    """One validation check. `validation` is None if the network's forecasts were not finite."""

    step: int
    percent: float
    validation: float | None
    time: float = Field(default_factory=time.time)


class Trial(BaseModel):
    number: int
    values: dict[str, Any]
    """Its value for each option that is searched."""
    id: str = Field(default_factory=lambda: uuid.uuid4().hex)
    """Names its checkpoint, so that a later trial with the same number and other values cannot load it."""
    state: Literal["running", "finished", "stopped", "failed"] = "running"
    checks: list[Check] = []
    validation: float | None = None
    """Its best score."""
    began: float = Field(default_factory=time.time)

    @property
    def settled(self) -> bool:
        """Whether it has ended, so that a resumed search does not run it again."""
        return self.state in ("finished", "stopped")

    def add(self, check: Check) -> None:
        # A trial that resumes from its checkpoint may repeat a check.
        self.checks = [*(each for each in self.checks if each.step < check.step), check]
        scores = [each.validation for each in self.checks if each.validation is not None]
        self.validation = min(scores, default=None)


class Log:
    """The trials, as JSON. Tune's own record is a pickle, which is unsafe to load from a shared bucket."""

    def __init__(self, folder: Folder) -> None:
        self.folder = folder
        stored = folder.read_json(_TRIALS) if folder.exists(_TRIALS) else []
        self.trials = [Trial.model_validate(each) for each in stored]

    def save(self, changed: Trial) -> None:
        (self.folder / f"trial-{changed.number:03d}").write_bytes(_EVENTS, _event_file(changed))
        self.folder.write_json(_TRIALS, [trial.model_dump(mode="json") for trial in self.trials])


def _event_file(trial: Trial) -> bytes:
    """Made whole each time, since S3 cannot append. A later file begins with the earlier one's bytes."""
    values = {name: "null" if value is None else value for name, value in trial.values.items()}
    # TensorBoard takes the first experiment summary for all runs; without one, it gathers every column.
    _, start, _ = summary.hparams(values, {"validation": 0.0})
    events = [
        Event(wall_time=trial.began, file_version="brain.Event:2"),
        Event(wall_time=trial.began, summary=start),
        *(
            Event(wall_time=each.time, step=each.step, summary=summary.scalar("validation", each.validation))
            for each in trial.checks
            if each.validation is not None
        ),
    ]
    with tempfile.TemporaryDirectory(prefix="rayforecast-") as folder:
        path = Path(folder, _EVENTS)
        writer = RecordWriter(str(path))
        for event in events:
            writer.write(event.SerializeToString())
        writer.close()
        return path.read_bytes()
