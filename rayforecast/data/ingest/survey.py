"""For `rayforecast check`: what was understood of the data, and all that is wrong with it."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from rayforecast.data.ingest.findings import EXAMPLES, counted
from rayforecast.data.ingest.stage import Ingestion
from rayforecast.job.data import DataSpec
from rayforecast.job.schema import Job
from rayforecast.panel.dataset import Dataset
from rayforecast.platform.runtime.workers import Workers
from rayforecast.platform.storage.folder import Folder


@dataclass(frozen=True)
class Survey:
    dataset: Dataset | None
    """None if there are problems."""
    facts: list[tuple[str, str]]
    """(label, text), in the order to show them. A label may repeat."""
    problems: list[str]
    """Each would stop a run."""
    warnings: list[str]


def survey(job: Job, folder: Folder, workers: Workers) -> Survey:
    """Ingest into `folder`, going on past each problem as far as the data allows. Bad data never raises."""
    attempt = Ingestion(job, folder, workers, thorough=True)
    dataset, found = attempt.run(), attempt.findings
    facts = [*(_facts(job.data, dataset) if dataset else []), *found.facts]
    if dataset and found.problems:
        facts.append(("Note", "these figures leave out the files and rows that could not be used"))
    return Survey(None if found.problems else dataset, facts, found.problems, found.warnings)


def _facts(spec: DataSpec, dataset: Dataset) -> list[tuple[str, str]]:
    counts, timeline, unit = dataset.counts, dataset.timeline, spec.frequency
    future, observed = timeline.future(), counts["observed_periods"]
    never = f"; {counts['never_sold']:,} never sold" if counts["never_sold"] else ""
    numbers = "whole numbers" if dataset.whole_numbers else "with fractions"
    zeros = f"{counts['zero_periods'] / max(observed, 1):.1%} of {counted(observed, unit)} over all series"
    return [
        ("Input", f"{counted(counts['files'], 'file')}, {counted(counts['rows'], 'sales row')} of history"),
        ("Series", f"{dataset.series:,} by {', '.join(spec.keys)}{never}"),
        ("History", f"{timeline.start} to {timeline.cutoff}, {counted(timeline.length, unit)}"),
        ("Forecast", f"{future[0]} to {future[-1]}, {counted(timeline.horizon, unit)}"),
        ("Sales", f"{sum(dataset.period_sales):,.{0 if dataset.whole_numbers else 2}f} in all, {numbers}"),
        ("Zeros", f"{zeros}; a {unit} with no row is {spec.missing}"),
        ("Unknown", f"{counted(counts['unknown_periods'], unit)} over all series"),
        ("Returns", _returns(counts["negative_rows"], counts["negative_totals"])),
        ("Nothing sold", _idle_periods(dataset)),
        *_availability(spec, counts),
    ]


def _availability(spec: DataSpec, counts: dict[str, int]) -> Iterator[tuple[str, str]]:
    def periods(kind: str) -> str:
        past, ahead = counted(counts.get(f"{kind}_periods", 0), spec.frequency), counts.get(f"{kind}_ahead")
        return f"{past} of history{'' if ahead is None else f' and {ahead:,} ahead'}, over all series"

    if spec.open:
        yield "Closed", f"by {spec.open}: {periods('closed')}"
    if spec.in_stock:
        yield "Out of stock", f"by {spec.in_stock}: {periods('out_of_stock')}"
    if spec.assortment:
        yield "Not on sale", f"by {spec.assortment.table}: {periods('unlisted')}"
        yield "New", f"{counts['new_series']:,} series that are listed and have no history"
    if spec.price:
        yield "Price", spec.price


def _returns(rows: int, totals: int) -> str:
    if not rows:
        return "none"
    return f"{counted(rows, 'negative row')}; {counted(totals, 'negative period total')} counted as zero"


def _idle_periods(dataset: Dataset) -> str:
    """The periods in which no series sold, with the weekdays that never trade named as such."""
    timeline, idle = dataset.timeline, np.array(dataset.period_sales) == 0
    if not idle.any():
        return f"no such {timeline.frequency.noun}"
    dates, others, parts = timeline.dates(np.arange(timeline.length)), idle.copy(), []
    if timeline.frequency.has_weekdays and timeline.length >= 14:
        for first in (first for first in range(7) if idle[first::7].all()):
            parts.append(f"every {dates[first].item():%A}")
            others[first::7] = False
    latest = dates[others][-EXAMPLES:]
    parts += map(str, latest)
    earlier = int(others.sum()) - len(latest)
    rest = f" and {earlier:,} earlier" if earlier else ""
    return f"{counted(int(idle.sum()), timeline.frequency.noun)}: {', '.join(parts)}{rest}"
