"""The job as far as it has been guessed."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

from rayforecast.data.readers.parts import UNNAMED
from rayforecast.job.data import DataSpec
from rayforecast.job.formats import FileFormat
from rayforecast.panel.frequency import DAY


@dataclass
class JobDraft:
    data: dict[str, Any]
    """The keys of `data` that say how the sales are read, other than `format`."""
    format: dict[str, Any]
    given: set[str]
    """The keys that the user has set."""
    horizon: int = DAY.horizon
    cutoff: str | None = None
    remarks: list[str] = field(default_factory=list)
    """What the user should know of the guesses, and of what was left out. The job file keeps these."""
    warnings: list[str] = field(default_factory=list)
    """What a run would say of the data as it is today."""

    def guess(self, **values: Any) -> None:
        """Sets keys of `data`, unless the user has."""
        self.data |= {key: value for key, value in values.items() if key not in self.given}

    def guess_format(self, **values: Any) -> None:
        self.format = values | self.format

    @property
    def spec(self) -> DataSpec:
        """For reading the files. Until the keys and the target are chosen, it reads none."""
        settings = FileFormat(**self.format)
        if "target" in self.data and "keys" in self.data:
            return DataSpec(**self.data, format=settings)
        plain = settings.model_copy(update={"layout": None})
        values: dict[str, Any] = {**self.data, "keys": [], "target": UNNAMED, "format": plain}
        return DataSpec.model_construct(**values)
