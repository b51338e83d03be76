"""The `cluster` and `publish` sections."""

from typing import Literal

from pydantic import Field

from rayforecast.section import Section


class ClusterSpec(Section):
    """What the job asks of Ray."""

    engine: Literal["auto", "ray", "local"] = Field(
        "auto",
        description="`ray`: every command uses Ray. `local`: the stages run in the command's own process, "
        "on its CPU. `auto`: Ray, except that with no cluster named, a command that trains nothing and has "
        "little to do skips its start-up. `tune` always uses Ray.",
    )
    workers: int | None = Field(
        None, ge=1, description="Training workers. Default: one for each GPU, or else for each CPU, up to 8."
    )
    cpus_per_worker: int = Field(1, ge=1, description="CPUs, and so threads, for each training worker.")
    gpu: bool | None = Field(
        None, description="Whether networks run on GPUs. Default: if the cluster has any, or can start any."
    )
    wait_minutes: float = Field(
        15,
        gt=0,
        description="How long any stage waits for a cluster that is busy or still growing, "
        "and a job for an identical one.",
    )


class PublishSpec(Section):
    """The checks before a run is published, and how long runs are kept. `null` turns a key off."""

    max_input_age_hours: float | None = Field(
        None, gt=0, description="Refuse when the sales last changed longer ago than this."
    )
    min_last_period: float | None = Field(
        0.6,
        gt=0,
        le=1,
        description="Refuse when the last period has less than this share of its usual rows or sales, "
        "or lies apart from the other dates, unless the history shows that such periods are ordinary.",
    )
    max_missing_series: float | None = Field(
        0.3, ge=0, lt=1, description="Refuse when more than this share of the series has gone missing."
    )
    max_total_ratio: float | None = Field(
        2.0,
        gt=1,
        description="Refuse when the forecast total is this many times above or below recent sales, "
        "or the last run's total.",
    )
    keep_runs: int | None = Field(
        None, ge=1, description="After publishing, delete all but this many runs. Default: keep them all."
    )
    keep_archived: int | None = Field(
        100,
        ge=0,
        description="How many of the runs that `keep_runs` deletes leave their forecasts in `archive/`, "
        "for `accuracy`. `null`: all.",
    )
