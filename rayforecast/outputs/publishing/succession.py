"""A new run beside the runs that were the latest before it.

The latest run may itself be wrong, so each manifest `follows` a few earlier ones, which retention may delete.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from rayforecast.job.operations import PublishSpec

Manifest = dict[str, Any]
FORCED = "Published by force."
_REMEMBERED = 7
"""A week of nights, in which a fault is likely to be mended."""


def _outline(run: Manifest) -> dict[str, Any]:
    return {
        "run": run["run"],
        "cutoff": run["cutoff"],
        "frequency": run["job"]["data"]["frequency"],
        "series": run["counts"]["series"],
        "mean": float(np.mean(run["totals"]["mean"])),
        "forced": any(warning.startswith(FORCED) for warning in run["warnings"]),
    }


def _line(run: Manifest, latest: Manifest | None) -> list[dict[str, Any]]:
    """The latest run and those that it follows, newest first, if they have the frequency of `run`."""
    line = [_outline(latest), *latest.get("follows", [])] if latest else []
    return [each for each in line if each["frequency"] == run["job"]["data"]["frequency"]]


def followed(run: Manifest, latest: Manifest | None) -> list[dict[str, Any]]:
    return [each for each in _line(run, latest) if each["cutoff"] <= run["cutoff"]][:_REMEMBERED]


def looks_back(run: Manifest, latest: Manifest | None) -> bool:
    """Whether the job itself asks for an earlier time: by `cutoff`, or by naming other sales."""
    if latest is None or run["cutoff"] >= latest["cutoff"]:
        return False
    elsewhere = run["job"]["data"]["sales"] != latest["job"]["data"]["sales"]
    return bool(run["job"]["cutoff"] or (elsewhere and run.get("backfill", True)))


def going_back(run: Manifest, latest: Manifest | None) -> tuple[list[str], list[str]]:
    """The refusals and the warnings of a run that would replace one with a later cutoff.

    A stray date holds the cutoff at one value. Sales that several nights added to have more likely been lost.
    """
    if latest is None or run["cutoff"] >= latest["cutoff"]:
        return [], []
    text = (
        f"The sales end on {run['cutoff']}, and those of run {latest['run']} went on to {latest['cutoff']}. "
        "If files are missing or cut short, restore them."
    )
    later = {each["cutoff"] for each in _line(run, latest) if not each["forced"]}
    if sum(cutoff > run["cutoff"] for cutoff in later) > 1:
        return [f"{text} If the later sales were wrong, use `rayforecast rollback JOB RUN` first."], []
    return [], [f"{text} That run is no longer the latest."]


def agreeing(spec: PublishSpec, run: Manifest, latest: Manifest | None) -> str | None:
    """A run before the latest that has about the series and the total of `run`: the latest is the odd one."""
    own, ratio = _outline(run), spec.max_total_ratio
    share = 0 if spec.max_missing_series is None else 1 - spec.max_missing_series
    for each in followed(run, latest):
        near = ratio is None or each["mean"] / ratio <= own["mean"] <= each["mean"] * ratio
        if near and own["series"] >= share * each["series"] and latest and each["run"] != latest["run"]:
            return str(each["run"])
    return None


def not_latest(run_id: str, latest_id: str | None, why: str) -> str:
    return (
        f"The latest run is still {latest_id}, {why}. If that is wrong, "
        f"`rayforecast rollback JOB {run_id}` makes this one the latest."
    )
