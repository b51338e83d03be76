import itertools

import pandas as pd
import pytest

from rayforecast.data.ingest.stage import ingest
from rayforecast.data.scaffold.draft import write_starter_job
from rayforecast.job.schema import Job
from rayforecast.platform.runtime.workers import InlineWorkers
from rayforecast.platform.storage.folder import Folder


@pytest.fixture
def start(tmp_path, monkeypatch):
    """Saves tables in the current folder, the sales first, and writes a job for them in another."""
    monkeypatch.chdir(tmp_path)

    def start(tables, keys=None, **options):
        for name, rows in tables.items():
            if isinstance(rows, str):
                (tmp_path / name).write_text(rows)
            elif name.endswith(".parquet"):
                pd.DataFrame(rows).to_parquet(name)
            elif rows is not None:
                pd.DataFrame(rows).to_csv(name, index=False)
        sales, *sides = tables
        notes = write_starter_job(sales, sides, keys, tmp_path / "jobs" / "job.yaml", **options)
        return Job.load(tmp_path / "jobs" / "job.yaml"), "\n".join(notes)

    return start


@pytest.fixture
def ingested(tmp_path):
    numbers = itertools.count()
    return lambda job: ingest(job, Folder(str(tmp_path / f"shards-{next(numbers)}")), InlineWorkers())


@pytest.fixture
def total(ingested):
    return lambda job: sum(ingested(job).period_sales)
