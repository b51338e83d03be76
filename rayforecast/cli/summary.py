"""The closing summary of `run` and `predict`, from the run's manifest."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from rayforecast.cli import screen
from rayforecast.job.columns import EXCEPTIONS, level_name
from rayforecast.models.registry import REFERENCE
from rayforecast.panel.frequency import Frequency

Manifest = dict[str, Any]

_HEADLINES = {
    "latest": "Published run {run}.",
    "backfill": "Published run {run} as a backfill. A run with a later cutoff is still the latest.",
    "unchanged": "The job and its data are unchanged since run {run}, so nothing new was published.",
}


def show_summary(output: str, run_id: str, manifest: Manifest, state: str) -> None:
    left_out = manifest.get("overrides", {}).get("left_out", [])
    for text in left_out:
        screen.say(text, "bold yellow")
    screen.say(_HEADLINES[state].format(run=run_id), "bold green")
    screen.say()
    folder = f"{output.rstrip('/')}/runs/{run_id}"
    lines = [*_places(folder, manifest), *_counts(manifest), *_models(manifest), *_accuracy(manifest)]
    lines += _recent_accuracy(manifest)
    lines += _exceptions(folder, manifest)
    lines += _overrides(folder, manifest)
    if state != "unchanged" and manifest["timings"]:
        stages = (f"{stage} {screen.duration(seconds)}" for stage, seconds in manifest["timings"].items())
        lines.append(("Time", ", ".join(stages)))
    screen.facts(lines)
    screen.bullets("Warnings", [text for text in manifest["warnings"] if text not in left_out], "bold yellow")


def _places(folder: str, manifest: Manifest) -> Iterator[tuple[str, str]]:
    yield "Report", f"{folder}/report.html"
    yield "Forecasts", f"{folder}/forecasts"
    if levels := manifest["job"]["aggregates"]:
        yield "Aggregates", f"{folder}/aggregates ({', '.join(map(level_name, levels))})"
    if manifest["job"].get("lead_times"):
        yield "Lead times", f"{folder}/lead_times"
    if names := manifest["job"].get("rollups"):
        yield "Rollups", f"{folder}/rollups ({', '.join(names)})"
    if manifest["job"].get("orders"):
        yield "Orders", f"{folder}/orders"
    if manifest["job"].get("explain"):
        yield "Drivers", f"{folder}/drivers"


def _exceptions(folder: str, manifest: Manifest) -> Iterator[tuple[str, str]]:
    if found := manifest.get("exceptions"):
        yield "Exceptions", ", ".join(f"{count:,} {kind.replace('_', ' ')}" for kind, count in found.items())
        yield "Exceptions", f"`rayforecast view` shows them, from {folder}/{EXCEPTIONS}"


def _overrides(folder: str, manifest: Manifest) -> Iterator[tuple[str, str]]:
    if not (found := manifest.get("overrides")):
        return
    counts = ", ".join(f"{count:,} {status}" for status, count in sorted(found["counts"].items()))
    yield "Overrides", f"{folder}/overrides ({counts or 'none'})"
    if found["counts"].get("applied"):
        yield (
            "Overrides",
            f"where they hold, the forecast goes from {found['unadjusted']:,.0f} to {found['mean']:,.0f}",
        )
    for name in ("author", "reason"):
        for row in found[f"by_{name}"]:
            errors = f"off by {row['error']:,.0f} in all, and {row['error_unadjusted']:,.0f} without them"
            yield (
                f"By {name}",
                f"{row[name] or '(none)'}: {row['helped']:,} of {row['overrides']:,} helped; {errors}",
            )


def _counts(manifest: Manifest) -> Iterator[tuple[str, str]]:
    counts, job = manifest["counts"], manifest["job"]
    read = f"{_counted(counts['rows'], 'sales row')} up to {manifest['cutoff']}"
    yield "Read", f"{read}, from {_counted(manifest['inputs']['files'], 'file')} in all"
    ahead = Frequency.of(job["data"]["frequency"]).counted(job["horizon"])
    yield "Written", f"{_counted(counts['forecast_rows'], 'row')}: {counts['series']:,} series, {ahead} ahead"


def _models(manifest: Manifest) -> Iterator[tuple[str, str]]:
    models = manifest["models"]
    if models["published"] == "blend":
        weights = sorted(models["weights"].items(), key=lambda pair: -pair[1])
        yield "Models", "a blend of " + ", ".join(f"{name} {weight:.0%}" for name, weight in weights)
    else:
        yield "Models", models["published"]
    if manifest["models_from"] != manifest["run"]:
        yield "Models", f"trained in run {manifest['models_from']}"
    for name, rows in manifest["rows_by_model"].items():
        if rows and name == "launch":
            yield "Models", f"launch forecast {_counted(rows, 'row')} of series with no history"
        elif rows and name != models["published"]:
            yield "Models", f"{name} stood in for {_counted(rows, 'row')}"
    for name, reason in models["skipped"].items():
        yield "Skipped", f"{name}: {reason}"


def _accuracy(manifest: Manifest) -> Iterator[tuple[str, str]]:
    accuracy = manifest["accuracy"]
    scores = accuracy and accuracy["scores"].get(manifest["models"]["published"])
    if not scores:
        yield "Accuracy", "not measured, since there was no backtest"
        return
    reference = accuracy["scores"].get(REFERENCE, {})
    yield "Accuracy", f"in a backtest from {_counted(len(accuracy['origins']), 'origin')}:"
    for metric in ("rmsse", "wape", "wql"):
        if screen.is_number(score := scores.get(metric)):
            against = "" if scores is reference else _against(score, reference.get(metric))
            yield "Accuracy", f"{metric} {score:.3f}{against}"
    if screen.is_number(coverage := scores.get("coverage")):
        levels = manifest["job"]["quantiles"]
        yield (
            "Accuracy",
            f"the {100 * (levels[-1] - levels[0]):.4g}% band held {coverage:.0%} of sales, edges included",
        )


def _recent_accuracy(manifest: Manifest) -> Iterator[tuple[str, str]]:
    """Until published forecasts have met their sales, it adds to the backtest only if there are rivals."""
    recent = manifest.get("recent_accuracy")
    if not recent or (recent["basis"] == "backtest" and not manifest["job"]["compare"]):
        return
    label, what = (
        ("Compared", "the backtest") if recent["basis"] == "backtest" else ("Realised", "earlier runs")
    )
    cutoffs, ours = _counted(recent["cutoffs_available"], "cutoff"), recent["scores"][0]
    if recent["cutoffs"] < recent["cutoffs_available"]:
        cutoffs = f"{recent['cutoffs']:,} of {cutoffs}"
    dates = " to ".join(dict.fromkeys([recent["start"], recent["end"]]))
    rows = _counted(ours["rows"], "row") + f", {ours['left_out']:,} left out" * bool(ours["left_out"])
    yield label, f"{what} against the sales of {dates} ({cutoffs}, every lag, {rows}):"
    for row in recent["scores"]:
        band = "" if row["coverage"] is None else f", the band held {row['coverage']:.0%}"
        wape, bias = screen.number(row["wape"], ".3f"), screen.number(row["bias"], "+.1%")
        yield label, f"{row['forecast']}: wape of the mean {wape}, bias {bias}{band}"


def _against(score: float, reference: float | None) -> str:
    if not reference:
        return ""
    change = score / reference - 1
    if abs(change) < 0.005:
        return f", the same as {REFERENCE}"
    return f", {abs(change):.0%} {'less' if change < 0 else 'more'} error than {REFERENCE} ({reference:.3f})"


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
