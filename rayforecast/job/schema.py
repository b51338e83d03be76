"""The job file as a whole."""

from __future__ import annotations

from datetime import date
from typing import Any, Literal

from pydantic import Field

from rayforecast.job.data import DataSpec, Names
from rayforecast.job.learning import BacktestSpec, TrainSpec, TuneSpec
from rayforecast.job.operations import ClusterSpec, PublishSpec
from rayforecast.job.section import Section


class Job(Section):
    """A validated job. Read one with `Job.load(path)`."""

    data: DataSpec
    horizon: int = Field(ge=1, le=1000, description="Periods to forecast.")
    cutoff: date | None = Field(None, description="The last period of history. Default: the last with sales.")
    quantiles: list[float] = Field([0.1, 0.5, 0.9], description="The quantiles to publish.")
    models: Names = Field(["auto"], description="One model, or several to blend, or `auto`.")
    model_options: dict[str, dict[str, Any]] = Field({}, description="Options by model name.")
    aggregates: list[Names] = Field([], description="Further levels to publish; `[]` is the total.")
    reconcile: Literal["direct", "bottom_up"] = Field("direct", description="How the levels are reconciled.")
    output: str = Field(description="Where runs are published: a folder or `s3://`.")
    seed: int = Field(0, ge=0, description="Seeds training.")
    train: TrainSpec = TrainSpec()
    backtest: BacktestSpec = BacktestSpec()
    tune: TuneSpec = TuneSpec()
    cluster: ClusterSpec = ClusterSpec()
    publish: PublishSpec = PublishSpec()
