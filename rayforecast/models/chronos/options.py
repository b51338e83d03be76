"""The options of `chronos`, and what it costs."""

from __future__ import annotations

import re
from typing import Any, ClassVar

from pydantic import Field, field_validator

from rayforecast.models.options import ModelOptions, Needs, Pretrained
from rayforecast.panel.roles import Roles
from rayforecast.panel.timeline import Timeline

PATCH = 16
"""The periods in one of Chronos-2's tokens."""
TOKEN_SECONDS = 0.004
"""On one CPU core."""


class ChronosOptions(ModelOptions):
    BEFORE: ClassVar[dict[str, Any]] = {"together": 1}

    model: str = Field(
        "amazon/chronos-2", description="A name on the Hugging Face Hub, or the absolute path of a folder."
    )
    revision: str | None = Field(
        None, description="A branch, tag or commit on the Hub, or a folder's digest. The run records it."
    )
    context: int = Field(512, ge=2, le=8192, description="The periods of history that it reads.")

    covariates: bool = Field(
        True,
        description="Whether it reads the `known` columns. If not, their estimated effect is applied for it.",
    )
    together: int = Field(
        100, ge=1, le=1024, description="Series that attend to each other, where it reads no `known` column."
    )
    share: float = Field(
        1.0, gt=0, le=1, description="The share of series that it forecasts: those that sell most."
    )

    @field_validator("model")
    @classmethod
    def _name_or_folder(cls, value: str) -> str:
        if not re.fullmatch(r"/.+|\w[\w.-]*/\w[\w.-]*", value):
            raise ValueError("give a name such as amazon/chronos-2, or the absolute path of a folder.")
        return value

    def needs(self) -> Needs:
        whole = self.share < 1 or (self.together > 1 and not self.covariates)
        return Needs(
            accelerator=True, whole_shard=whole, pretrained=Pretrained(self.model, self.revision, "chronos")
        )

    def periods_read(self) -> int:
        return self.context

    def seconds_a_series(self, spec: Roles, timeline: Timeline) -> float:
        patches = -(-min(self.context, timeline.length) // PATCH) + 1 + -(-timeline.horizon // PATCH)
        return TOKEN_SECONDS * patches * (1 + len(spec.known) * self.covariates) * self.share

    def cheaper(self, spec: Roles, timeline: Timeline, seconds: float) -> dict[str, Any] | None:
        """A known column costs as much as the series itself, so those go first, and then small series."""
        plain = self.model_copy(update={"covariates": False})
        share = min(self.share * seconds / plain.seconds_a_series(spec, timeline), self.share)
        return {"covariates": False, "share": share}
