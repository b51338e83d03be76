"""Replay the last nights of a sound data set through ingest and the publishing checks.

    python benchmarks/replay.py JOB [--nights 60]

JOB's sales must be one Parquet file. Each night ingests the rows up to its date, with no `cutoff` and without
covariates, which these checks do not read. Nothing is forecast, so `max_total_ratio` is left out. Prints each
refusal, and each warning of a silent group or a stray date.
"""

from __future__ import annotations

import argparse
import math
import tempfile
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq

from rayforecast import Job
from rayforecast.data.ingest.stage import ingest
from rayforecast.outputs.publishing.checks import failed_checks
from rayforecast.platform.runtime.workers import InlineWorkers
from rayforecast.platform.storage.folder import Folder

DOUBTS = ("lacks the usual rows", " ends in ")
"""The words of the warnings about silent groups and stray dates."""


def replay(job: Job, nights: int, folder: Path) -> tuple[int, int]:
    """How many nights are refused, and how many are warned of."""
    spec, sales = job.data, pq.read_table(job.data.sales)
    undated = [table for table in spec.tables if spec.date not in pq.read_schema(table).names]
    plain = {"known": [], "observed": [], "events": [], "price": None, "fill": {}, "tables": undated}
    job = job.model_copy(
        update={"data": spec.model_copy(update=plain | {"sales": str(folder / "s.parquet")})}
    )
    refused = warned = 0
    for date in np.unique(sales[spec.date])[-nights:]:
        pq.write_table(sales.filter(sales[spec.date].to_numpy() <= date), job.data.sales)
        dataset = ingest(job, Folder(str(folder / "shards")), InlineWorkers())
        checks = job.publish.model_copy(update={"max_total_ratio": None})
        failed = failed_checks(checks, dataset, math.inf, [], None)
        doubts = [text for text in dataset.warnings if any(words in text for words in DOUBTS)]
        refused, warned = refused + bool(failed), warned + bool(doubts)
        for text in [*(f"Refused. {text}" for text in failed), *doubts]:
            print(dataset.timeline.cutoff, text.replace(job.data.sales, "sales"), flush=True)
    return refused, warned


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("job")
    parser.add_argument("--nights", type=int, default=60)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        job = Job.load(arguments.job, [f"output={folder}/out"])
        refused, warned = replay(job, arguments.nights, Path(folder))
    print(f"Of {arguments.nights} nights, {refused} are refused and {warned} have a warning.")


if __name__ == "__main__":
    main()
