"""Sales exports that overlap, run on into zeros, or spell their keys loosely."""

import numpy as np
import pandas as pd
import pytest

from rayforecast.errors import JobError
from rayforecast.section import suggestion


def sales(days=40, seed=0, mean=20):
    grid = pd.DataFrame({"date": pd.date_range("2024-01-01", periods=days)})
    grid = grid.merge(pd.DataFrame({"item": list("abcdefgh")}), how="cross")
    return grid.assign(units=np.random.default_rng(seed).poisson(mean, len(grid)))


@pytest.mark.parametrize("resumes", ["2024-01-01", "2024-01-20", "2024-01-30"])
@pytest.mark.parametrize("till_lines", [False, True])
def test_exports_that_overlap_are_refused_until_the_job_settles_it(shop, small_shards, resumes, till_lines):
    rows = sales()
    lines = rows.loc[rows.index.repeat(rows.units)].assign(units=1) if till_lines else rows
    files = [lines[lines.date >= resumes], lines[lines.date <= "2024-01-30"]]
    message = shop.refusal(files)
    assert all(
        text in message for text in ("part0", "part1", f"from {resumes} to 2024-01-30", "data.overlap")
    )
    assert shop.ingest(files, overlap="latest").sales.equals(shop.ingest(rows).sales)
    assert shop.ingest(files, overlap="sum").sales.sum().sum() == sum(file.units.sum() for file in files)


def test_a_day_that_a_later_export_completes_is_warned_of(shop):
    rows = sales()
    early = rows[rows.date <= "2024-01-30"].assign(units=lambda r: r.units.mask(r.date == "2024-01-30", 1))
    files = [early, rows[rows.date >= "2024-01-30"]]
    assert "may have the same sales in several files" in shop.ingest(files).warnings
    assert shop.ingest(files, overlap="latest").sales.equals(shop.ingest(rows).sales)


@pytest.mark.parametrize("mean", [0.1, 1, 20])
@pytest.mark.parametrize("zeros", [False, True])
def test_files_for_two_channels_are_summed(shop, mean, zeros):
    files = [rows if zeros else rows[rows.units > 0] for rows in (sales(200, seed, mean) for seed in (1, 2))]
    assert "several files" not in shop.ingest(files).warnings


def test_periods_not_yet_traded_stop_the_job_with_the_cutoff_to_set(shop):
    months = pd.DataFrame({"date": pd.date_range("2023-01-01", periods=24, freq="MS"), "units": 9})
    months.loc[17:, "units"] = 0
    rows = months.merge(pd.DataFrame({"item": ["a", "b"]}), how="cross")
    message = shop.refusal(rows, frequency="month")
    assert "ends in 7 months" in message and "set cutoff: 2024-05-01" in message
    assert not shop.ingest(rows, frequency="month", cutoff="2024-05-01").warnings
    assert "ends in 7 months" in shop.ingest(rows, frequency="month", cutoff="2024-12-01").warnings
    seasonal = rows.assign(units=rows.date.dt.month < 6)
    assert not shop.ingest(seasonal.astype({"units": int}), frequency="month").warnings


def test_rows_with_an_empty_key_are_left_out_on_request(shop):
    rows = "date,item,units 2024-01-01,a,1 2024-01-01,,4 2024-01-02,a,2 2024-01-02,~,3"
    assert "data.skip_empty_keys" in shop.refusal(rows)
    data = shop.ingest(rows, skip_empty_keys=True)
    assert data.sales.to_numpy().tolist() == [[1, 2]]
    assert "row 3" in data.warnings and "2 rows left out, with 7 in 'units'" in data.warnings


@pytest.mark.parametrize("other", ["Cafe\u03011", "Caf\xe9\uff11", "Caf\xe9\u200b1", "CAF\xc9 1"])
def test_similar_keys_are_warned_of_and_merged_on_request(shop, other):
    usual = "Caf\xe91"
    rows = pd.DataFrame({"date": "2024-01-01", "item": [other, usual, usual, "tea"], "units": [1, 2, 4, 8]})
    assert "2 values of 'item' differ only by" in shop.ingest(rows).warnings
    tables = {
        "items": pd.DataFrame({"item": [other, usual, "TEA"], "dept": ["x", "x", "y"]}),
        "range": pd.DataFrame({"item": [other, "Tea"]}),
    }
    data = shop.ingest(rows, tables, static=["dept"], merge_similar_keys=True, assortment={"table": "range"})
    assert data.sales.iloc[:, 0].to_dict() == {usual: 7, "tea": 8}
    assert data.series.dept.tolist() == ["x", "y"]
    assert not data.warnings


def test_a_key_may_not_differ_from_an_output_column_only_by_case(shop):
    with pytest.raises(JobError, match="SQL engines would take 'Model' for it"):
        shop.job(sales(), keys=["Model"])


def test_a_message_lists_a_few_dozen_at_most():
    assert suggestion("units", [f"d_{n}" for n in range(2000)]).endswith("d_35 and 1,964 more.")
