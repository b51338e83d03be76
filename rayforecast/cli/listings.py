"""What `backtest`, `tune`, `check` and `runs` print."""

from __future__ import annotations

import json
from typing import TYPE_CHECKING, Any

import yaml

from rayforecast.cli import screen
from rayforecast.errors import DataError
from rayforecast.models.registry import REFERENCE

if TYPE_CHECKING:
    import pyarrow as pa

    from rayforecast.data.ingest.survey import Survey

_SCORES = {"rmsse": ".3f", "wape": ".3f", "wql": ".3f", "bias": "+.1%", "coverage": ".0%"}
_IMPACT = {
    "changed_rows": "Changed rows (gross)",
    "other_series": "Other series",
    "later_periods": "Later periods",
}


def show_scores(scores: pa.Table) -> None:
    """A table for each level: its models over all origins, steps and kinds, the best first."""
    pooled = scores.filter(scores["step"].is_null())
    rows = [row for row in pooled.to_pylist() if row["origin"] is None and row["kind"] is None]
    if not rows:
        screen.say("Nothing was scored. A backtest needs a history of more than one horizon.")
        return
    origins = sorted(set(pooled["origin"].drop_null().to_pylist()))
    screen.say(f"Backtest origins: {', '.join(map(str, origins))}")
    for level in sorted({row["level"] for row in rows}, key=lambda level: (level != "series", level)):
        screen.say()
        _show_level(level, [row for row in rows if row["level"] == level])
    screen.say()
    screen.say("Lower rmsse, wape and wql are better. A positive bias means that forecasts were too high.")


def _show_level(level: str, rows: list[dict[str, Any]]) -> None:
    reference = next((row["rmsse"] for row in rows if row["model"] == REFERENCE), None)
    lines = []
    for row in sorted(rows, key=lambda row: row["rmsse"] if screen.is_number(row["rmsse"]) else float("inf")):
        cells = [row["model"], *(screen.number(row[name], form) for name, form in _SCORES.items())]
        if reference:
            cells.append(
                screen.number(None if row["rmsse"] is None else row["rmsse"] / reference - 1, "+.1%")
            )
        lines.append(cells)
    screen.say(f"Level: {level}", "bold")
    screen.table(["model", *_SCORES, *[f"rmsse vs {REFERENCE}"] * bool(reference)], lines)


def show_trials(folder: str, trials: pa.Table, options: dict[str, dict[str, Any]]) -> None:
    screen.table(
        trials.column_names, ([_cell(value) for value in row.values()] for row in trials.to_pylist())
    )
    screen.say()
    screen.say("To use the best options, put these lines in the job file:", "bold")
    screen.say(yaml.safe_dump({"model_options": json.loads(json.dumps(options))}, sort_keys=False))
    screen.facts([("Results", folder)])


def _cell(value: Any) -> str:
    return screen.number(value, ".4g") if value is None or isinstance(value, float) else str(value)


def show_scenario(folder: str, summary: dict[str, Any]) -> None:
    def figures(label: str, each: dict[str, Any]) -> list[str]:
        before, after = each["baseline"], each["mean"]
        share = screen.number(after / before - 1 if round(before, 1) else None, "+z.1%")
        revenue = [f"{each['revenue_change']:+z,.2f}"] if "revenue_change" in each else []
        return [label, f"{before:,.1f}", f"{after:,.1f}", f"{after - before:+z,.1f}", share, *revenue]

    screen.say(f"Wrote the scenario {summary['name']}, from run {summary['run']}.", "bold green")
    screen.say()
    facts, dates = [("Forecasts", f"{folder}/forecasts")], summary["changed_dates"]
    facts += [("Levels", f"{folder}/aggregates")] * bool(summary["levels"])
    facts.append(("Series", f"{summary['named']:,} named by the changes, {summary['moved']:,} moved"))
    if dates:
        facts.append(
            ("Changed", f"{len(dates)} periods, {dates[0]} to {dates[-1]}" if dates[1:] else dates[0])
        )
    screen.facts(facts)
    header = ["baseline", "scenario", "change", "%"] + ["revenue"] * ("revenue_change" in summary)
    rows = [figures(label, summary["impact"][part]) for part, label in _IMPACT.items()]
    if (earlier := summary["impact"]["earlier_periods"])["mean"] != earlier["baseline"]:
        rows.append(figures("Earlier periods", earlier))
    rows += [figures("Net", summary), figures("Net on the changed dates", summary["impact"]["changed_dates"])]
    screen.say()
    screen.table(["", *header], rows)
    if movers := [figures(" · ".join(each["keys"].values()), each) for each in summary["movers"]]:
        screen.say()
        screen.table(["series, over the horizon", *header], movers)
    screen.bullets("Warnings", summary["warnings"], "bold yellow")


def show_survey(survey: Survey) -> None:
    """Raises `DataError` with all the problems, if there are any."""
    screen.facts(survey.facts)
    screen.bullets("Warnings", survey.warnings, "bold yellow")
    screen.say()
    if survey.problems:
        count = "a problem" if len(survey.problems) == 1 else f"{len(survey.problems)} problems"
        raise DataError(f"The data has {count}:" + "".join(f"\n- {line}" for line in survey.problems))
    screen.say("The job and its data are ready to run.", "bold green")


def show_runs(output: str, runs: list[dict[str, Any]]) -> None:
    if not runs:
        screen.say(f"There are no runs in {output} yet. `rayforecast run JOB` publishes one.")
        return
    rows = [
        [
            *(run[key] for key in ("run", "status", "command", "cutoff")),
            run["models"]["published"],
            f"{run['counts']['series']:,}",
        ]
        for run in runs
    ]
    screen.table(["run", "status", "command", "cutoff", "model", "series"], rows, text_columns=5)
    refusals = [f"{run['run']}: {reason}" for run in runs for reason in run["refused"]]
    screen.bullets("Refused", refusals, "bold yellow")
