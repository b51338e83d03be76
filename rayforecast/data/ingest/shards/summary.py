"""The shards' tallies as one `Dataset`, with what they reveal about the data."""

from __future__ import annotations

from collections import ChainMap, Counter
from typing import Any

import numpy as np

from rayforecast.data.ingest.dates.periods import Periods
from rayforecast.data.ingest.findings import Findings, as_date, counted, some, too_many_labels
from rayforecast.data.ingest.series.catalogue import Catalogue
from rayforecast.data.ingest.shards.tally import Tally
from rayforecast.job.data import DataSpec
from rayforecast.job.limits import MAX_LABELS
from rayforecast.job.schema import Job
from rayforecast.panel.dataset import Dataset


def total_counts(
    spec: DataSpec, catalogue: Catalogue, tallies: list[Tally], findings: Findings
) -> dict[str, int]:
    counts: Counter[str] = Counter(series=sum(catalogue.shard_sizes), filled_gaps=0, masked_gaps=0)
    for tally in tallies:
        counts.update(tally.counts)
    for kind in ("problems", "warnings"):
        firsts = ChainMap(*(getattr(tally, kind) for tally in tallies))
        getattr(findings, kind).extend(firsts[subject] for subject in sorted(firsts))
    givers = {name: join.table.location for join in catalogue.joins for name in join.table.values}
    for name, location in ((name, location) for name, location in givers.items() if name in spec.covariates):
        filled, masked = (sum(t.filled[name] for t in tallies), sum(t.masked[name] for t in tallies))
        counts.update(filled_gaps=filled, masked_gaps=masked)
        findings.add(_gaps(spec, location, name, filled, masked))
        if not any(f"{name!r} has labels" in problem for problem in findings.problems):
            findings.problems += _too_many_labels(location, name, tallies)
    if "superseded_rows" in counts:
        dropped = counted(counts["superseded_rows"], "sales row")
        findings.facts.append(("Overlap", f"{dropped} left out, whose series and date a later file has too"))
    if spec.assortment:
        counts["new_series"] = catalogue.new_series
    findings.warnings += _sales_warnings(spec, counts) + _availability_warnings(spec, counts, tallies)
    return dict(counts)


def period_sums(tallies: list[Tally]) -> tuple[list[float], list[int]]:
    sales = np.sum([tally.period_sales for tally in tallies], axis=0)
    return sales.tolist(), np.sum([tally.period_series for tally in tallies], axis=0).tolist()


def availability_figures(tallies: list[Tally]) -> dict[str, Any]:
    """The fields of `Dataset` that only a job with closures, stock, exclusions or an assortment has."""
    if tallies[0].selling_sales is None:
        return {}
    lately, *ahead = np.sum([tally.capacity for tally in tallies], axis=0)
    excess = [tally.excess_sales for tally in tallies if tally.excess_sales is not None]
    return {
        "excess_sales": np.sum(excess, axis=0).tolist() if excess else None,
        "selling_sales": np.sum(np.array([tally.selling_sales for tally in tallies]), axis=0).tolist(),
        "selling_series": np.sum(np.array([tally.selling_series for tally in tallies]), axis=0).tolist(),
        "planned_change": float(np.mean(ahead) / lately) if lately > 0 else None,
        "on_sale": [float(each) for each in ahead],
    }


def _availability_warnings(spec: DataSpec, counts: Counter[str], tallies: list[Tally]) -> list[str]:
    def examples(kind: str) -> list[str]:
        return [text for tally in tallies for text in tally.examples.get(kind, [])]

    warnings = []
    for kind, state, key in (
        ("closed", "marked closed", f"{spec.open!r} (data.open)"),
        ("unlisted", "outside the assortment", "the dates of data.assortment"),
    ):
        if count := counts[f"{kind}_with_sales"]:
            warnings.append(
                f"{spec.sales} has sales in {counted(count, spec.frequency)} {state}, over all series: "
                f"{examples(kind)[0]}. Nothing is learnt from them. If they should count, correct {key}."
            )
    if count := counts["dormant_series"]:
        warnings.append(
            f"{count:,} series {'has' if count == 1 else 'have'} not sold for a year, and "
            f"{'is' if count == 1 else 'are'} still forecast: {some(examples('dormant'), count)}. "
            "An end date in data.assortment retires a series."
        )
    return warnings


def trailing_zeros(job: Job, dataset: Dataset, periods: Periods) -> Findings:
    """A sheet for the whole year often holds 0 in the periods that have not been traded yet."""
    timeline, traded = dataset.timeline, np.flatnonzero(dataset.period_sales)
    if not len(traded) or (dataset.selling_series and not dataset.selling_series[-1]):
        return Findings()
    idle, gaps = timeline.length - 1 - int(traded[-1]), np.diff(traded) - 1
    # Where rows have stopped too, there is another warning. A single closed day is nothing strange.
    if idle <= gaps.max(initial=timeline.frequency.has_weekdays) or not dataset.period_series[-1]:
        return Findings()
    last = timeline.dates(traded[-1:])[0].item()
    if not periods.stamped or periods.moved or periods.loosely_dated:
        last = as_date(periods.first_day(int(traded[-1]) + 1) - 1)
    text = (
        f"{job.data.sales}: the history ends in {counted(idle, timeline.frequency.noun)} in which no series "
        f"sold anything, up to {timeline.cutoff}. If they have not been traded yet, set cutoff: {last}."
    )
    steady = len(traded) >= 6 and idle >= max(timeline.frequency.week, 2) + 2 * gaps.max(initial=0)
    if steady and job.cutoff is None and dataset.period_series[-1] > 1:
        return Findings([f"{text} If the zeros are true, set cutoff: {as_date(periods.last_day)}."])
    return Findings(warnings=[text])


def _gaps(spec: DataSpec, location: str, name: str, filled: int, masked: int) -> Findings:
    findings = Findings()
    text = f"{name}: {filled:,} filled, {masked:,} masked" if filled or masked else f"{name}: none"
    findings.facts.append(("Gaps", text))
    if masked:
        remedy = "They come before its first value." if name in spec.fill else "To fill them, see data.fill."
        fate = "which are masked."
        if name == spec.price:
            fate = "in which the last price is carried on, even if it was a promotion's."
        findings.warnings.append(
            f"{location}: {name!r} has {counted(masked, 'gap')} over all series, {fate} {remedy}"
        )
    return findings


def _too_many_labels(location: str, name: str, tallies: list[Tally]) -> list[str]:
    labels: set[str] = set()
    for tally in tallies:
        labels.update(tally.labels.get(name, ()))
        if len(labels) > MAX_LABELS:
            return [too_many_labels(location, name, sorted(labels)[:3])]
    return []


def _sales_warnings(spec: DataSpec, counts: Counter[str]) -> list[str]:
    warnings = []
    if negative := counts["negative_totals"]:
        warnings.append(
            f"{spec.sales}: {counted(negative, 'negative period total')} (returns) counted as zero."
        )
    if empty := counts["empty_targets"]:
        warnings.append(
            f"{spec.sales}: {spec.target!r} is empty in {counted(empty, 'row')} of the history. "
            "A period with no other row is unknown, not zero."
        )
    return warnings
