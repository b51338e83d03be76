"""What each run records of the earlier ones: a few runs in full, and recent errors by attribute and lag."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np
import pyarrow as pa

from rayforecast.forecasting.accuracy.past import BACKTEST, REALISED, Past, Records
from rayforecast.forecasting.accuracy.stage import Answer, Hindsight, Question
from rayforecast.forecasting.accuracy.tally import COUNTS, ratios
from rayforecast.forecasting.evaluation.metrics import SUMS, scores
from rayforecast.job.compare import FORECAST
from rayforecast.panel.dataset import Dataset
from rayforecast.platform.storage.runs import Output

MOST_RUNS = 6
"""Those that the report shows, and the fewest that the sums are taken from."""
MOST_ROWS = 15_000_000
"""The forecast rows that a night reads for the sums, which takes seconds. Past that, runs are sampled."""
MOST_VALUES = 1000
"""A key or attribute with more values has no sums of its own, so that the table stays small."""
METRICS = ("wape", "bias", "wql", "coverage")
SCORES, TOTALS, ERRORS = "track_record.parquet", "track_record_totals.parquet", "accuracy.parquet"
_SCHEMA = pa.schema(
    [("run", pa.string()), ("cutoff", pa.date32())]
    + [(name, pa.int64()) for name in ("horizon", "periods", "series", "series_gone")]
    + [(name, pa.float64()) for name in (*METRICS, "band")]
)


@dataclass(frozen=True)
class TrackRecord:
    runs: list[dict[str, Any]]
    """For the manifest, oldest first."""
    recent: dict[str, Any] | None
    """For the manifest: each forecast's scores over the whole chain, and what they cover."""
    warnings: list[str]


def score_earlier_runs(hindsight: Hindsight, output: Output, manifest: dict[str, Any]) -> TrackRecord:
    """Write the tables to the run of `manifest`, which is not yet stored. With no rows there are no files."""
    dataset, spec, details = hindsight.dataset, hindsight.spec, output.run_folder(manifest["run"]) / "details"
    timeline, records = dataset.timeline, Records(output, spec, dataset.timeline, [])
    periods, basis = range(timeline.length - timeline.frequency.recent, timeline.length), REALISED
    affordable = MOST_ROWS // (dataset.series * timeline.horizon)
    shown, recent = _choose(records.published(), periods)
    pasts = {past.run: past for past in shown + _spread(recent, affordable, MOST_RUNS)}
    scored = sorted(pasts.values(), key=lambda past: past.run)
    if not scored:
        recent = next(filter(None, chain([records.backtest(manifest)], records.backtests())), [])
        scored, periods, basis = recent[: max(affordable, 1)], range(timeline.length), BACKTEST
    columns = [name for name in (*spec.keys, *spec.attributes) if name not in (*spec.location, spec.weight)]
    groupings, in_full = [(), *((name,) for name in columns)], frozenset(past.run for past in shown)
    question = Question(groupings, True, periods=periods, most_values=MOST_VALUES, in_full=in_full)
    answer, rows, totals = hindsight.answer(scored, question), [], []
    for past, found in zip(answer.pasts, answer.found, strict=True):
        if (sums := answer.in_full.get(past.run)) is not None and sums[0, SUMS.index("points")]:
            rows.append(_row(past, sums, found))
            totals.append(_totals(dataset, past, sums))
    if rows:
        details.write_table(SCORES, pa.Table.from_pylist(rows, _SCHEMA))
        details.write_table(TOTALS, pa.concat_tables(totals))
    summary = None
    if answer.sums and len(answer.sums[()].sums):
        details.write_table(ERRORS, _errors(answer), compression="zstd")
        summary = {"basis": basis, **_summary(dataset, question.narrow(answer.pasts), len(recent), answer)}
    runs = [row | {"cutoff": row["cutoff"].isoformat()} for row in rows]
    return TrackRecord(runs, summary, list(dict.fromkeys(records.warnings + answer.warnings)))


def _choose(newest_first: Iterator[Past], periods: range) -> tuple[list[Past], list[Past]]:
    """The runs to show, and all that forecast any of `periods`; oldest first.

    Nightly runs are thinned out, so that those shown reach back to one whose whole horizon has passed.
    """
    shown: list[Past] = []
    recent: list[Past] = []
    for past in newest_first:
        enough = len(shown) >= MOST_RUNS and shown[0].steps[-1] == shown[0].horizon - 1
        if not enough:
            shown.insert(0, past)
        if past.periods[-1] in periods:
            recent.insert(0, past)
        elif enough:
            break
    return _spread(shown, MOST_RUNS), recent


def _spread(pasts: list[Past], most: int, taken: int = 0) -> list[Past]:
    """All, if there are at most `most`. Otherwise evenly spaced ones, `taken` fewer than that."""
    if len(pasts) <= most:
        return pasts
    return [pasts[round(place)] for place in np.linspace(0, len(pasts) - 1, max(most - taken, 0))]


def _errors(answer: Answer) -> pa.Table:
    tables = []
    for columns, found in answer.sums.items():
        rows, nothing = len(found.sums), pa.nulls(len(found.sums), pa.string())
        attribute, value = (pa.repeat(columns[0], rows), found.labels[0]) if columns else (nothing, nothing)
        labels = [attribute, value.cast(pa.string())]
        tables.append(
            pa.table([*labels, *found.sums.columns], ["attribute", "value", *found.sums.schema.names])
        )
    return pa.concat_tables(tables)


def _summary(dataset: Dataset, pasts: list[Past], available: int, answer: Answer) -> dict[str, Any]:
    names = [*COUNTS, "actual", "predicted", "error"]
    pooled = answer.sums[()].sums.group_by(FORECAST, use_threads=False).aggregate([(n, "sum") for n in names])
    pooled = pooled.rename_columns({f"{name}_sum": name for name in names})
    dates = dataset.timeline.dates(np.concatenate([past.periods for past in pasts]))
    return {
        "start": str(dates.min()),
        "end": str(dates.max()),
        "cutoffs": len(pasts),
        "cutoffs_available": available,
        "scores": pa.table(ratios(pooled)).to_pylist(),
    }


def _row(earlier: Past, sums: np.ndarray, matched: int) -> dict[str, Any]:
    found, levels = scores(sums[0], earlier.quantiles), earlier.quantiles
    return {
        "run": earlier.run,
        "cutoff": earlier.cutoff,
        "horizon": earlier.horizon,
        "periods": int((sums[1:, SUMS.index("points")] > 0).sum()),
        "series": matched,
        "series_gone": earlier.series - matched,
        **{name: float(found[name]) if np.isfinite(found[name]) else None for name in (*METRICS, "rmae")},
        "band": round(levels[-1] - levels[0], 6) if levels[1:] else None,
    }


def _totals(dataset: Dataset, earlier: Past, sums: np.ndarray) -> pa.Table:
    known = sums[1:, SUMS.index("points")] > 0
    return pa.table(
        {
            "run": pa.repeat(earlier.run, int(known.sum())),
            "date": pa.array(dataset.timeline.dates(earlier.periods[known]), pa.date32()),
            **{name: sums[1:, SUMS.index(name)][known] for name in ("forecast", "actual")},
        }
    )
