from pathlib import Path

import pandas as pd
import pyarrow as pa
import pytest

import rayforecast
from rayforecast import DataError, Job
from rayforecast.api import prepare
from rayforecast.data.ingest.stage import fingerprint, ingest
from rayforecast.platform.runtime.workers import InlineWorkers
from rayforecast.platform.storage.folder import Folder

SALES = pd.DataFrame(
    {"date": pd.date_range("2024-01-01", periods=3).repeat(2), "item": ["007", "7"] * 3, "units": range(6)}
)


def job(sales, output, **data):
    data = {"sales": sales, "date": "date", "keys": ["item"], "target": "units", **data}
    return Job(data=data, horizon=2, output=output)


@pytest.mark.parametrize("sales", [SALES, SALES.set_index(["date", "item"]), pa.Table.from_pandas(SALES)])
def test_when_tables_stand_in_for_paths_then_the_pipeline_reads_them_as_files(tmp_path, sales):
    items = pd.DataFrame({"item": ["007", "7"], "brand": ["a", "b"]})
    ready = prepare(job(sales, tmp_path, tables=items, brand="brand"))
    assert {type(location) for location in [ready.data.sales, *ready.data.tables]} == {str}
    dataset = ingest(ready, Folder(str(tmp_path / "shards")), InlineWorkers())
    assert (dataset.series, dataset.period_sales) == (2, [1, 5, 9])


def test_when_a_table_is_given_again_then_its_fingerprint_changes_only_with_its_content(tmp_path):
    tables = [SALES, pd.concat([SALES[:2], SALES[2:]]).set_axis(range(9, 15)), SALES.assign(units=1)]
    first, same, changed = (fingerprint(prepare(job(table, tmp_path)).data) for table in tables)
    assert first == same
    assert first.digest != changed.digest


def test_when_a_table_overrides_a_job_files_sales_then_it_is_used(tmp_path):
    path = tmp_path / "job.yaml"
    path.write_text("data: {date: date, keys: item, target: units}\nhorizon: 7\noutput: out\n")
    ready = prepare(Job.load(path, {"data.sales": SALES}))
    assert Path(ready.data.sales).is_relative_to(tmp_path / "out/cache")
    assert pd.read_parquet(ready.data.sales).units.tolist() == list(range(6))


def test_when_a_column_mixes_types_then_the_error_names_it(tmp_path):
    with pytest.raises(DataError, match=r"data\.sales: .*column item"):
        prepare(job(SALES.assign(item=[7, "a"] * 3), tmp_path))


def test_when_a_job_is_built_in_python_then_its_paths_start_at_the_current_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ready = prepare(job(Path("sales.csv"), "out"))
    assert (ready.data.sales, ready.output) == (f"{tmp_path}/sales.csv", f"{tmp_path}/out")


@pytest.mark.parametrize("name", rayforecast.__all__)
def test_when_a_name_is_public_then_it_exists_and_is_documented(name):
    assert getattr(rayforecast, name).__name__ == name
    assert f"`{name}" in (Path(__file__).parents[2] / "docs/commands.md").read_text()
