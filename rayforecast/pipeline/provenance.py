"""Where a run's models come from: training in this run, or an earlier run."""

from __future__ import annotations

import json
from dataclasses import dataclass, field
from datetime import date
from typing import Any

import numpy as np
import pyarrow as pa

from rayforecast.errors import JobError, StorageError
from rayforecast.forecasting import stored
from rayforecast.forecasting.ensemble.calibration import Calibration
from rayforecast.forecasting.evaluation.tables import headline
from rayforecast.forecasting.members import Members
from rayforecast.forecasting.scoring import BacktestForecasts, Scored
from rayforecast.forecasting.stored import Ensemble
from rayforecast.job.schema import Job
from rayforecast.pipeline.checkpoints import Stages
from rayforecast.pipeline.selection import Selection
from rayforecast.platform.storage.contents import check_contents
from rayforecast.platform.storage.folder import Folder
from rayforecast.platform.storage.runs import Output
from rayforecast.training.stage import Trained

_CURVES, _SCORES = "training.json", "scores.parquet"
_READ_BY_PREDICT = (
    *("data", "horizon", "cutoff", "quantiles", "aggregates", "reconcile", "lead_times", "explain"),
    *("output", "tune", "cluster", "publish", "overrides", "rollups", "orders", "compare"),
)
"""`predict` follows these keys, refuses a change, or has no use for them. It warns of any other."""


@dataclass(frozen=True)
class Provenance:
    """The models that a run forecasts with, and what is known of their training and accuracy."""

    ensemble: Ensemble
    files: Folder
    """Where the models' own files are."""
    curves: dict[str, Any]
    models: dict[str, Any]
    """This and `accuracy` are the manifest's entries of the same names."""
    accuracy: dict[str, Any] | None
    scores: pa.Table | None
    warnings: list[str] = field(default_factory=list)
    backtest: BacktestForecasts | None = None
    """The backtest's forecasts, if this run made them. `predict` does not."""
    calibrations: list[Calibration] = field(default_factory=list)
    """Those that the backtest's folds were scored with."""
    run: str | None = None
    """The earlier run that trained the models."""
    settings: dict[str, Any] = field(default_factory=dict)
    """The job keys that only training reads, as that run had them."""

    @property
    def held_in(self) -> str:
        """The earlier run that the models' files are read from."""
        return self.files.uri.split("/")[-2]

    def hold(self, stages: Stages) -> None:
        """Keep retention away from the run that holds the models' files."""
        run_id = self.held_in
        stages.use(run_id)
        if not stages.output.is_complete(run_id):
            raise StorageError(f"Retention has just deleted run {run_id}. Run again.")

    def cautions(self, job: Job, cutoff: date) -> list[str]:
        """Warnings of keys that the models cannot follow, and of periods to forecast that they have seen."""
        given = job.model_dump(mode="json")
        warnings = [
            f"{key} is {json.dumps(given[key])}, and the models of run {self.run} were made with "
            f"{json.dumps(stored)}, which `predict` keeps. To apply the change, use `rayforecast run`."
            for key, stored in self.settings.items()
            if given[key] != stored
        ]
        if self.ensemble.cutoff > cutoff:
            warnings.append(
                f"The models of run {self.run} learnt from sales up to {self.ensemble.cutoff}, past this "
                "cutoff. These forecasts are no fair test of them."
            )
        return warnings

    def write(self, run: Folder) -> None:
        """Every run holds its models and their scores, so that it stands alone."""
        for config in self.ensemble.configs.values():
            if config.file:
                (run / "models").write_bytes(config.file, self.files.read_bytes(config.file))
        (run / "models").write_json(stored.FILE, json.loads(self.ensemble.model_dump_json()))
        (run / "models").write_json(_CURVES, self.curves)
        if self.scores is not None:
            (run / "backtest").write_table(_SCORES, self.scores)


def learnt_here(
    members: Members, selection: Selection, trained: Trained, tested: BacktestForecasts, scored: Scored
) -> Provenance:
    relations, backtest, timeline = members.relations, tested.backtest, tested.dataset.timeline
    ensemble = Ensemble(
        cutoff=timeline.cutoff,
        horizon=timeline.horizon,
        roles=stored.roles(relations.spec),
        label_columns=relations.dataset.label_columns,
        blend=backtest.blend,
        calibration=scored.calibration,
        configs=members.configs,
        frames={name: maps.frame for name, maps in relations.maps.items()},
        level_fit=tested.levels.fit,
        sums=scored.sums,
        without=members.effects.without,
    )
    models = {
        "published": backtest.blend.name,
        "weights": {name: round(weight, 4) for name, weight in scored.weights.items()},
        "skipped": selection.skipped | trained.dropped,
    }
    scores = accuracy = None
    if backtest.origins:
        scores = scored.scores()
        origins = timeline.dates(np.array(backtest.origins) - 1).astype(str).tolist()
        accuracy = {"origins": origins, "scores": headline(scores)}
    described = models, accuracy, scores, selection.warnings
    return Provenance(ensemble, members.files, trained.curves, *described, tested, scored.fold_calibrations)


def learnt_before(output: Output, run_id: str | None) -> Provenance:
    """The models of a run; by default, of the latest."""
    run_id = run_id or output.latest()
    if run_id is None:
        raise JobError(f"{output.uri} has no published run to take models from. Use `rayforecast run` first.")
    manifest, folder = output.manifest(run_id), output.run_folder(run_id)
    models = folder / "models"
    try:
        check_contents(folder, "models")
        ensemble, curves = Ensemble.model_validate(models.read_json(stored.FILE)), models.read_json(_CURVES)
        if lost := [c.file for c in ensemble.configs.values() if c.file and not models.exists(c.file)]:
            raise FileNotFoundError(lost[0])
        scores = (folder / "backtest").read_table(_SCORES) if manifest["accuracy"] else None
    except (FileNotFoundError, ValueError) as error:
        raise StorageError(
            f"The models in {folder.uri} are missing or damaged. Choose another run with --from, or train "
            f"new models with `rayforecast run`. ({error.__cause__ or error})"
        ) from error
    described = manifest["models"], manifest["accuracy"]
    return Provenance(
        ensemble,
        models,
        curves,
        *described,
        scores,
        run=manifest["models_from"],
        settings=_settings(manifest["job"]),
    )


def _settings(job: dict[str, Any]) -> dict[str, Any]:
    """A key that is newer than the run had its default."""
    defaults, settings = Job.model_construct().model_dump(mode="json"), {}
    for key in (key for key in Job.model_fields if key not in _READ_BY_PREDICT):
        stored = job.get(key, defaults[key])
        settings[key] = defaults[key] | stored if isinstance(defaults[key], dict) else stored
    return settings
