"""Batch sales forecasting on Ray. The names in `__all__` are the interface; all else is internal."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from rayforecast.errors import DataError, JobError, PublishRefused, RayforecastError, StorageError

if TYPE_CHECKING:
    from rayforecast.api import accuracy, backtest, predict, run, scenario, tune
    from rayforecast.job.schema import Job
    from rayforecast.outputs.results import Run, open_run

__all__ = [
    "DataError",
    "Job",
    "JobError",
    "PublishRefused",
    "RayforecastError",
    "Run",
    "StorageError",
    "accuracy",
    "backtest",
    "open_run",
    "predict",
    "run",
    "scenario",
    "tune",
]

# Imported on first use, since every worker and every `--help` imports this package.
_HOMES = {
    "Job": "job.schema",
    **dict.fromkeys(["Run", "open_run"], "outputs.results"),
    **dict.fromkeys(["accuracy", "backtest", "predict", "run", "scenario", "tune"], "api"),
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
