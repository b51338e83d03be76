"""`models/ensemble.json`: all that `predict` needs of a run, beside the models' own files."""

from __future__ import annotations

from datetime import date
from typing import Any

from pydantic import BaseModel, model_validator

from rayforecast.effects.calendar.adjustment import RetailCalendar
from rayforecast.effects.cross.response import CrossEffects
from rayforecast.errors import JobError
from rayforecast.forecasting.aggregates.stage import LevelFit
from rayforecast.forecasting.ensemble.blend import Blend
from rayforecast.forecasting.ensemble.calibration import Calibration
from rayforecast.forecasting.ensemble.sums import SumFit
from rayforecast.job.data import DataSpec
from rayforecast.job.schema import Job
from rayforecast.models.config import ModelConfig
from rayforecast.panel.dataset import Dataset
from rayforecast.panel.frequency import Frequency
from rayforecast.relations.maps.grid import Frame

FILE = "ensemble.json"
_ROLES = (
    "keys",
    "target",
    "frequency",
    "static",
    "known",
    "observed",
    "events",
    "group",
    "categories",
    "brand",
)
_REMEDY = "Put it back, or train new models with `rayforecast run`."


def roles(spec: DataSpec) -> dict[str, str | list[str] | None]:
    return {role: getattr(spec, role) for role in (*_ROLES, "location", "price")}


class Learnt(BaseModel):
    blend: Blend
    calibration: Calibration


class Ensemble(BaseModel):
    cutoff: date
    horizon: int
    roles: dict[str, str | list[str] | None]
    label_columns: list[str]
    blend: Blend
    calibration: Calibration
    configs: dict[str, ModelConfig]
    frames: dict[str, Frame]
    level_fit: LevelFit | None = None
    sums: dict[int, SumFit] = {}
    """By the number of periods summed."""
    without: tuple[str, ...]
    """The effects that the models were trained without."""
    trained: Learnt | None = None
    """What training found, if `predict` has since updated `blend` and `calibration`."""

    @model_validator(mode="before")
    @classmethod
    def _migrate(cls, stored: Any) -> Any:
        """Format 2 said only whether the calendar was `adjusted` for, which in format 1 it never was.

        Its baselines were weighed and calibrated without the effect of known columns.
        Neither format had cross effects.

        Format 1 held the blend and the calibration as one `recipe`, and `cards` for networks alone.
        """
        if not isinstance(stored, dict):
            return stored
        without = ["known" if stored.get("adjusted") else RetailCalendar.name, CrossEffects.name]
        stored = {"without": without} | stored
        if not stored.keys() >= {"recipe", "cards", "roles", "horizon"}:
            return stored
        recipe, frequency = stored["recipe"], Frequency.of(stored["roles"]["frequency"])
        configs = {
            name: stored["cards"].get(name)
            or ModelConfig.plain(name, frequency, stored["horizon"], recipe["levels"])
            for name in recipe["members"]
        }
        return stored | {"blend": recipe, "calibration": recipe, "configs": configs}

    @property
    def as_trained(self) -> Learnt:
        return self.trained or Learnt(blend=self.blend, calibration=self.calibration)

    def having(self, learnt: Learnt) -> Ensemble:
        return self.model_copy(update=dict(learnt) | {"trained": self.as_trained})

    @property
    def reads_columns(self) -> bool:
        """Whether a model has learnt from the job's columns, so that they must stay as they were."""
        return any(config.needs.training for config in self.configs.values())

    def check_job(self, job: Job, run_id: str) -> None:
        """Raise a `JobError` unless these models can serve the job."""
        stored = {"horizon": self.horizon, "data.price": None} | {
            f"data.{role}": names for role, names in self.roles.items()
        }
        given = {"horizon": job.horizon} | {f"data.{role}": names for role, names in roles(job.data).items()}
        for key in stored if self.reads_columns else ("horizon", "data.frequency"):
            if stored[key] != given[key]:
                raise JobError(
                    f"{key} is {given[key]}, and run {run_id} was made with {stored[key]}. {_REMEDY}"
                )

    def check_data(self, dataset: Dataset, run_id: str) -> None:
        changed = sorted(set(self.label_columns) ^ set(dataset.label_columns))
        read = {name for names in self.roles.values() if isinstance(names, list) for name in names}
        for column in (column for column in changed if column in read and self.reads_columns):
            was, now = ("labels", "numbers") if column in self.label_columns else ("numbers", "labels")
            raise JobError(f"Column {column!r} holds {now}, and held {was} in run {run_id}. {_REMEDY}")
