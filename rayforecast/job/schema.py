"""The job file as a whole."""

from __future__ import annotations

import os
from datetime import date
from pathlib import Path
from typing import Any, Literal

from pydantic import (
    Field,
    ModelWrapValidatorHandler,
    ValidationError,
    ValidationInfo,
    field_validator,
    model_validator,
)

from rayforecast.job import document, planning, rules
from rayforecast.job.compare import compare_problems
from rayforecast.job.data import DataSpec, Names
from rayforecast.job.learning import BacktestSpec, EffectsSpec, TrainSpec, TuneSpec
from rayforecast.job.locations import Address, Input, absolute, is_read_with
from rayforecast.job.operations import ClusterSpec, PublishSpec
from rayforecast.job.ordering import OrdersSpec, order_problems
from rayforecast.job.planning import LeadTimes
from rayforecast.job.problems import Problems, explain, job_error, refuse, shown
from rayforecast.models import registry
from rayforecast.models.options import ModelOptions
from rayforecast.section import Section

MAX_HORIZON = 1000
MAX_SEED = 2**31 - 1
_UNNAMED = "The job"


class Job(Section):
    """A validated job. Read one with `Job.load(path)`, or give its keys as arguments. Raises `JobError`."""

    data: DataSpec = Field(description="The input files and the role of each column.")
    horizon: int = Field(ge=1, le=MAX_HORIZON, description="Periods to forecast.")
    cutoff: date | None = Field(None, description="The last period of history. Default: the last with sales.")
    quantiles: list[float] = Field(
        [0.1, 0.5, 0.9], min_length=1, validate_default=True, description="The quantiles to publish."
    )
    models: Names = Field(["auto"], min_length=1, description="One model, or several to blend, or `auto`.")
    model_options: dict[str, dict[str, Any]] = Field(
        {}, validate_default=True, description="Options by model name."
    )
    aggregates: list[Names] = Field([], description="Further levels to publish; `[]` is the total.")
    reconcile: Literal["direct", "bottom_up"] = Field("direct", description="How the levels are reconciled.")
    lead_times: LeadTimes = Field(
        [], description="Numbers of periods to sum demand over, or a static column that holds one."
    )
    rollups: Names = Field([], description="Calendar totals to publish: `week`, `month`, `quarter`, `year`.")
    orders: OrdersSpec | None = Field(None, description="What to order, from the stock and the forecast.")
    explain: Names = Field([], description="The drivers to publish: `known` columns, `holidays`, `rivals`.")
    overrides: Input | None = Field(
        None, description="Planners' corrections, by `units`, `add` or `percent`."
    )
    compare: dict[str, Input] = Field({}, description="Other forecasts, by name, to score beside the job's.")
    output: Address = Field(description="Where runs are published: a folder or `s3://`.")
    seed: int = Field(0, ge=0, le=MAX_SEED, description="Seeds training.")
    train: TrainSpec = TrainSpec.model_validate({})
    effects: EffectsSpec = EffectsSpec.model_validate({})
    backtest: BacktestSpec = BacktestSpec.model_validate({})
    tune: TuneSpec = TuneSpec.model_validate({})
    cluster: ClusterSpec = ClusterSpec.model_validate({})
    publish: PublishSpec = PublishSpec.model_validate({})

    @classmethod
    def load(cls, path: str | os.PathLike[str], overrides: document.Overrides = ()) -> Job:
        """Read a local job file. Relative paths, in `overrides` too, are relative to it.

        `overrides` is a list of `dotted.key=YAML`, or a dictionary from dotted keys to values.
        """
        name = os.fspath(path)
        try:
            with Path(name).expanduser().open("rb") as file:
                content = file.read(document.MAX_BYTES + 1)
        except OSError as error:
            remedy = "Give the path of a job file, or write one with `rayforecast init`."
            raise job_error(name, [f"{error.strerror}. {remedy}"]) from None
        return parse_job(content, name, overrides)

    def options(self, name: str) -> ModelOptions:
        """A model's options: its defaults, under the job's `model_options`."""
        return registry.options_class(name).model_validate(self.model_options.get(name, {}))

    # mypy infers this decorator's type or not, depending on the order in which it reads the modules.
    @model_validator(mode="wrap")  # type: ignore[arg-type, unused-ignore]
    @classmethod
    def _raise_job_error(
        cls, values: Any, build: ModelWrapValidatorHandler[Job], info: ValidationInfo
    ) -> Job:
        name, problems = info.context or (_UNNAMED, [])
        try:
            job = build(values)
        except ValidationError as error:
            raise job_error(name, problems + explain(error, cls)) from None
        if problems:
            raise job_error(name, problems)
        return job

    # `info.data` holds the earlier keys that were valid, so one bad key hides no other's problems.

    @field_validator("cutoff", mode="before")
    @classmethod
    def _read_cutoff(cls, value: Any) -> Any:
        """Pydantic would take 20240131 for a count of seconds."""
        try:
            return date.fromisoformat(str(value)) if isinstance(value, str | int) else value
        except ValueError:
            raise ValueError(f"should be a date, such as 2024-01-31, but is {shown(value)}.") from None

    @field_validator("quantiles")
    @classmethod
    def _check_quantiles(cls, levels: list[float], info: ValidationInfo) -> list[float]:
        problems = list(rules.quantile_problems(levels))
        if spec := info.data.get("data"):
            problems += rules.collisions("data.keys", spec.keys, levels)
            problems += rules.collisions("data.date", [spec.date], levels)
        refuse(problems)
        return sorted(levels)

    @field_validator("models")
    @classmethod
    def _check_models(cls, models: list[str]) -> list[str]:
        refuse(rules.model_problems(models))
        return models

    @field_validator("model_options")
    @classmethod
    def _check_options(cls, options: dict[str, Any], info: ValidationInfo) -> dict[str, Any]:
        refuse(rules.option_problems(options, info.data.get("models", []), info.data.get("data")))
        return options

    @field_validator("aggregates")
    @classmethod
    def _check_levels(cls, levels: list[list[str]], info: ValidationInfo) -> list[list[str]]:
        columns = [column for level in levels for column in level]
        taken = rules.collisions("aggregates", columns, info.data.get("quantiles", []))
        refuse([*rules.level_problems(levels, info.data.get("data")), *taken])
        return levels

    @field_validator("lead_times")
    @classmethod
    def _check_lead_times(cls, lead_times: list[int | str], info: ValidationInfo) -> list[int | str]:
        refuse(planning.lead_time_problems(lead_times, info.data.get("horizon"), info.data.get("data")))
        return lead_times

    @field_validator("rollups")
    @classmethod
    def _check_rollups(cls, names: list[str], info: ValidationInfo) -> list[str]:
        refuse(planning.rollup_problems(names, info.data.get("aggregates", []), info.data.get("data")))
        return names

    @field_validator("orders")
    @classmethod
    def _check_orders(cls, orders: OrdersSpec | None, info: ValidationInfo) -> OrdersSpec | None:
        refuse(order_problems(orders, info.data.get("horizon"), info.data.get("data")) if orders else [])
        return orders

    @field_validator("explain")
    @classmethod
    def _check_explain(cls, names: list[str], info: ValidationInfo) -> list[str]:
        refuse(planning.explain_problems(names, info.data.get("data")))
        return names

    @field_validator("overrides")
    @classmethod
    def _check_overrides(cls, location: str | None, info: ValidationInfo) -> str | None:
        if location:
            refuse(planning.override_problems(info.data.get("data"), info.data.get("explain", [])))
        return location

    @field_validator("compare")
    @classmethod
    def _check_compare(cls, tables: dict[str, str], info: ValidationInfo) -> dict[str, str]:
        refuse(compare_problems(tables, info.data.get("data")))
        return tables

    @field_validator("tune")
    @classmethod
    def _check_space(cls, tune: TuneSpec) -> TuneSpec:
        refuse(rules.space_problems(tune.space))
        return tune


def parse_job(content: bytes, name: str, overrides: document.Overrides = ()) -> Job:
    """The job in `content`, which was read from the path or address `name`."""
    problems: list[str] = []
    try:
        values = document.parse(document.decode(content), problems)
    except Problems as error:
        raise job_error(name, error.args) from None
    if not isinstance(values, dict):
        remedy = "It should hold the keys data, horizon and output. `rayforecast init` writes one."
        raise job_error(name, [f"this is not a job file. {remedy}"])
    for key, value in document.settings(overrides, problems):
        values = document.with_value(values, key, value)
    job = Job.model_validate(values, context=(name, problems))
    return anchored(job, os.path.dirname(os.path.expanduser(name)), name)


def anchored(job: Job, folder: str, name: str = _UNNAMED) -> Job:
    """`job` with its relative paths taken from `folder`."""
    output = absolute(job.output, folder)
    inputs = [absolute(location, folder) for location in job.data.inputs]
    planned = {key: absolute(location, folder) for key, location in planning_inputs(job).items()}
    for location in [*inputs, *planned.values()]:
        if is_read_with(output, location):
            cause = f"is inside the input {location}, so the next run would read the forecasts as data."
            raise job_error(name, [f"output: {cause} Move it, or name the input files with a glob."])
    return with_planning_inputs(with_inputs(job.model_copy(update={"output": output}), inputs), planned)


def planning_inputs(job: Job) -> dict[str, str]:
    """By job key, the tables that are read outside `data`. No model sees them."""
    found = {"overrides": job.overrides}
    if job.orders:
        found |= {"orders.stock": job.orders.stock, "orders.arriving": job.orders.arriving}
    found |= {f"compare.{name}": location for name, location in job.compare.items()}
    return {key: location for key, location in found.items() if location}


def with_planning_inputs(job: Job, locations: dict[str, str]) -> Job:
    """`job` reading `locations`, which has the keys of `planning_inputs`."""
    tables = {key: locations.get(f"orders.{key}") for key in ("stock", "arriving")}
    orders = job.orders and job.orders.model_copy(update=tables)
    compare = {name: locations[f"compare.{name}"] for name in job.compare}
    return job.model_copy(
        update={"overrides": locations.get("overrides"), "orders": orders, "compare": compare}
    )


def with_inputs(job: Job, locations: list[str]) -> Job:
    """`job` reading `locations`, which are in the order of `job.data.inputs`."""
    return job.model_copy(update={"data": job.data.with_inputs(locations)})
