"""A few nights of a synthetic chain, scored by `accuracy` and again by a plain pandas join."""

import shutil
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import openpyxl
import pandas as pd
import pyarrow.parquet as pq
import pytest

from rayforecast import DataError, Job, JobError, Run, accuracy
from rayforecast.api import prepare
from rayforecast.cli import main
from rayforecast.cli.summary import show_summary
from rayforecast.data.ingest.series import layout
from rayforecast.forecasting import final
from rayforecast.forecasting.accuracy import directory
from rayforecast.forecasting.evaluation import track_record
from rayforecast.outputs.publishing.latest import apply_retention, rollback
from rayforecast.pipeline import commands, connection
from rayforecast.platform.runtime.progress import Progress
from rayforecast.platform.storage.runs import Output
from tests.support.runs import publish, sales_table

KEYS = ["store", "item"]
NIGHTS = pd.date_range("2024-03-01", periods=4)
CATEGORIES = {"007": "=1+1", "b": "=1+1", "c": "tea", "d": "tea", "new": None}
SALES = sales_table(list(CATEGORIES), periods=68).assign(category=lambda rows: rows.item.map(CATEGORIES))
SALES = SALES[(SALES.item != "new") | (SALES.date >= NIGHTS[1])].assign(
    stocked=lambda rows: rows.index % 9 > 0
)


def night(job, command, cutoff, **changes):
    tonight = prepare(job.model_copy(update={"cutoff": cutoff.date(), **changes}))
    published = command(tonight, Progress(silent=True), force=True, connect=connection.inline)
    return Run(published.output, published.run_id)


@pytest.fixture(scope="module")
def chain(tmp_path_factory):
    """Several shards and files.

    A series and an override come on the second night, and retention deletes two of the runs.
    """
    folder, rng = tmp_path_factory.mktemp("chain"), np.random.default_rng(1)
    made = [SALES[(SALES.date - day).dt.days.between(1, 5)].assign(cutoff=day) for day in NIGHTS]
    rival = pd.concat(made)[[*KEYS, "date", "cutoff"]].sample(frac=0.9, random_state=0)
    rival["forecast"] = rng.uniform(0, 30, len(rival)).round(2)
    rival.to_csv(folder / "legacy.csv", index=False)
    (folder / "overrides.csv").write_text("category,start,end,percent\ntea,2024-03-04,2024-03-06,35\n")
    SALES.to_parquet(folder / "sales.parquet")
    (folder / "job.yaml").write_text(
        "data: {sales: sales.parquet, date: date, keys: [store, item], target: units, static: [category],"
        " in_stock: stocked}\nhorizon: 5\nmodels: [ets]\nbacktest: {origins: 2}\noutput: out\n"
        "publish: {keep_runs: 1}\ncompare: {legacy: legacy.csv}\n"
    )
    job, forecasts = Job.load(folder / "job.yaml"), []
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(layout, "SHARD_SERIES", 4)
        patch.setattr(directory, "SHARDS_A_BLOCK", 2)
        patch.setattr(final, "FILE_ROWS", 40)
        patch.setattr(final, "GROUP_ROWS", 7)
        runs = []
        for day in NIGHTS:
            overrides = str(folder / "overrides.csv") if day > NIGHTS[0] else None
            runs.append(night(job, commands.predict if runs else commands.run, day, overrides=overrides))
            forecasts.append(runs[-1].forecasts().assign(cutoff=day))
        ours = pd.concat(forecasts, ignore_index=True)
        ours["unadjusted"] = ours.unadjusted.fillna(ours["mean"])
        assert (ours.unadjusted < ours["mean"]).any()
        yield SimpleNamespace(folder=folder, job=job, runs=runs, rival=rival, ours=ours)


def joined(ours, rival=None, sales=SALES, window=28):
    sales = sales.assign(units=sales.units.where(sales.get("stocked", sales.units >= 0)))
    rows = ours.assign(date=pd.to_datetime(ours.date)).merge(sales).rename(columns={"mean": "published"})
    recent = [
        sales[(day - sales.date).dt.days.between(0, window - 1)].assign(cutoff=day)
        for day in set(rows.cutoff)
    ]
    average = pd.concat(recent).groupby([*KEYS, "cutoff"]).units.mean().rename("moving_average")
    rows = (
        rows.merge(average.reset_index(), how="left")
        .fillna({"moving_average": 0})
        .assign(lag=lambda r: r.step)
    )
    return rows if rival is None else rows.merge(rival.rename(columns={"forecast": "legacy"}), how="left")


def by_pandas(rows, by):
    names = [name for name in ("published", "unadjusted", "moving_average", "legacy") if name in rows]
    for labels, every in rows.groupby(by, dropna=False) if by else [((), rows)]:
        own = every.dropna(subset=["units", *names])
        sold = own.units.sum() or np.nan
        for name in names:
            yield dict(zip(by, labels, strict=True)) | {
                "forecast": name,
                "rows": len(own),
                "actual": own.units.sum(),
                "wape": (own[name] - own.units).abs().sum() / sold,
                "bias": own[name].sum() / sold - 1,
                "coverage": own.units.between(own.p10, own.p90).mean() if name == "published" else np.nan,
                "left_out": len(every) - len(own),
            }


def assert_scores(found, rows, by=(), basis="realised"):
    expected = pd.DataFrame(by_pandas(rows, list(by))).assign(basis=basis)
    assert len(expected)
    pd.testing.assert_frame_equal(found, expected, check_dtype=False, atol=1e-6)


def with_rival(chain, table):
    return chain.job.model_copy(update={"compare": Job(**dict(chain.job) | {"compare": table}).compare})


@pytest.mark.parametrize(
    ("by", "lag", "start", "end"),
    [
        ([], None, None, None),
        (["category"], 3, None, None),
        (["lag", *KEYS], None, "2024-03-03", "2024-03-06"),
    ],
)
def test_when_runs_are_nightly_then_accuracy_equals_a_pandas_join(chain, by, lag, start, end):
    assert Output(chain.job.output).archive.names() == [run.id for run in chain.runs[1:3]]
    rows = joined(chain.ours, chain.rival)
    rows = rows[rows.date.between(start or "2000", end or "2100") & (rows.step == (lag or rows.step))]
    assert rows.units.isna().any()
    assert rows.legacy.isna().any()
    assert_scores(accuracy(chain.job, by=by, lag=lag, start=start, end=end, quiet=True), rows, by)


def test_when_a_run_is_published_then_it_keeps_sums_and_prints_the_realised_accuracy(chain, capsys):
    run, rows = chain.runs[-1], joined(chain.ours, chain.rival).query("date <= @NIGHTS[-1]")
    sums = pd.read_parquet(f"{run.path}/details/accuracy.parquet")
    assert set(sums.attribute.dropna()) == {*KEYS, "category"}
    expected = pd.DataFrame(by_pandas(rows, ["category", "lag"]))
    own = sums[sums.attribute == "category"]
    assert list(own.value.fillna("-")) == list(expected.category.fillna("-"))
    np.testing.assert_allclose(own.error / own.actual, expected.wape, rtol=1e-6)
    np.testing.assert_allclose(own.covered / own.banded, expected.coverage)
    assert_scores(pd.DataFrame(run.manifest["recent_accuracy"]["scores"]).assign(basis="realised"), rows)
    show_summary(chain.job.output, run.id, run.manifest, "latest")
    printed = capsys.readouterr().out
    assert "earlier runs against the sales of 2024-03-02 to 2024-03-04 (3 cutoffs" in printed
    for row in by_pandas(rows, []):
        assert f"{row['forecast']}: wape of the mean {row['wape']:.3f}, bias {row['bias']:+.1%}" in printed


def test_when_no_forecast_has_met_its_sales_then_the_backtest_answers_and_says_so(chain):
    run, job = chain.runs[0], chain.job.model_copy(update={"cutoff": NIGHTS[0].date(), "compare": {}})
    origins = Path(run.path, "backtest/forecasts").iterdir()
    kept = pd.concat(pd.read_parquet(path).assign(cutoff=pd.Timestamp(path.name)) for path in origins)
    assert_scores(accuracy(job, by="category", quiet=True), joined(kept), ["category"], "backtest")
    ours, scored = run.manifest["recent_accuracy"], run.manifest["accuracy"]["scores"]["ets"]
    assert ours["basis"] == "backtest"
    assert ours["scores"][0]["bias"] == pytest.approx(scored["bias"], abs=1e-4)
    assert ours["scores"][0]["coverage"] == pytest.approx(scored["coverage"], abs=1e-4)


def test_when_a_rival_has_faulty_rows_then_each_kind_is_named_and_left_out(chain, tmp_path):
    sound = chain.rival.assign(store=chain.rival.store.astype(str))
    first = sound.iloc[[0]]
    faulty = [first.assign(item="7"), first.assign(cutoff=first.date), first.assign(store=None)]
    pd.concat([*faulty, first.assign(forecast=999), sound]).to_csv(tmp_path / "rival.csv", index=False)
    with pytest.warns(UserWarning, match="compare.legacy") as caught:
        found = accuracy(with_rival(chain, {"legacy": tmp_path / "rival.csv"}), quiet=True)
    assert_scores(found, joined(chain.ours, chain.rival))
    text = "\n".join(str(each.message) for each in caught)
    assert f"row 2: no series has store '{first.store.item()}' and item '7'" in text
    assert f"row 3: the forecast for {first.date.item():%Y-%m-%d} has the cutoff" in text
    assert "row 4: a key or the date is empty" in text
    assert "row 6 gives another forecast" in text


def test_when_a_rival_has_no_cutoff_and_a_column_for_each_date_then_it_stands_at_every_lag(chain):
    rival = chain.rival.drop(columns="cutoff").drop_duplicates([*KEYS, "date"])
    wide = rival.assign(date=rival.date.astype(str)).pivot(index=KEYS, columns="date", values="forecast")
    assert_scores(accuracy(with_rival(chain, {"legacy": wide}), quiet=True), joined(chain.ours, rival))


def test_when_a_rival_shares_no_row_then_the_rest_are_scored_without_it(chain):
    unknown = (
        joined(chain.ours, chain.rival).query("units.isna()")[[*KEYS, "date", "cutoff"]].assign(forecast=1)
    )
    rivals = {
        "old": chain.rival.assign(cutoff=pd.Timestamp("2024-01-05")),
        "legacy": chain.rival,
        "odd": unknown,
    }
    with pytest.warns(UserWarning, match="is not scored") as caught:
        found = accuracy(with_rival(chain, rivals), quiet=True)
    assert [str(each.message).split()[0] for each in caught] == ["compare.old", "compare.odd"]
    assert_scores(found, joined(chain.ours, chain.rival))


def test_when_a_rival_cannot_be_read_then_accuracy_stops_and_the_night_does_not(chain, tmp_path):
    job = with_rival(chain, {"legacy": chain.rival.rename(columns={"forecast": "qty"})})
    with pytest.raises(DataError, match=r"compare\.legacy: .* has no column 'forecast'"):
        accuracy(job, quiet=True)
    output = str(shutil.copytree(chain.job.output, tmp_path / "out"))
    run = night(job, commands.predict, NIGHTS[-1], output=output, compare={"gone": str(tmp_path / "no.csv")})
    assert sum(text.startswith("compare.gone could not be read") for text in run.manifest["warnings"]) == 1
    assert [row["forecast"] for row in run.manifest["recent_accuracy"]["scores"]][2:] == ["moving_average"]


def test_when_a_page_of_one_run_is_damaged_then_none_of_its_rows_count(chain, tmp_path):
    output = shutil.copytree(chain.job.output, tmp_path / "out")
    file = output / "archive" / chain.runs[1].id / "forecasts/part-00001.parquet"
    content = bytearray(file.read_bytes())
    mean = pq.read_metadata(file).row_group(0).column(4)
    content[mean.data_page_offset + mean.total_compressed_size - 2] ^= 1
    file.write_bytes(content)
    with pytest.warns(UserWarning, match=f"Run {chain.runs[1].id} could not be read"):
        found = accuracy(chain.job.model_copy(update={"output": str(output)}), quiet=True)
    assert_scores(found, joined(chain.ours[chain.ours.cutoff != NIGHTS[1]], chain.rival))


def test_when_the_archive_has_a_limit_then_its_oldest_runs_go(chain, tmp_path):
    output = Output(str(shutil.copytree(chain.job.output, tmp_path / "out")))
    apply_retention(output, 1, 1)
    assert output.archive.names() == [chain.runs[2].id]
    apply_retention(output, 1, 0)
    assert output.archive.names() == []


def test_when_the_table_is_written_then_keys_stay_text_and_nothing_is_a_formula(chain, tmp_path, capsys):
    command = ["accuracy", str(chain.folder / "job.yaml"), "--by", "item, category", "--lag", "2", "--out"]
    for name in ("a.parquet", "a.csv", "a.XLSX"):
        assert main([*command, str(tmp_path / name)]) == 0
    rows, printed = joined(chain.ours, chain.rival).query("step == 2"), capsys.readouterr().out
    assert f"{rows.units.isna().sum()} rows whose sales are unknown" in printed
    assert f"{rows.legacy[rows.units.notna()].isna().sum()} rows that legacy has no forecast for" in printed
    table = pd.read_parquet(tmp_path / "a.parquet")
    assert_scores(table, rows, ["item", "category"])
    assert (tmp_path / "a.csv").read_text().splitlines()[1].startswith('"007","\'=1+1","published"')
    cells = openpyxl.load_workbook(tmp_path / "a.XLSX").active[2]
    assert [(cell.value, cell.data_type) for cell in cells[:2]] == [("007", "s"), ("=1+1", "s")]
    assert cells[5].value == pytest.approx(table.wape[0])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"by": "categry"}, "Did you mean 'category'"),
        ({"by": ["item", "item"]}, "listed twice"),
        ({"lag": 0}, "at least 1"),
        ({"lag": 1.5}, "whole number"),
        ({"start": "01/02/2024"}, "not a date"),
        ({"start": NIGHTS[1], "end": np.datetime64("2024-03-01")}, "end before they start"),
    ],
)
def test_when_an_argument_is_wrong_then_the_error_says_how(chain, arguments, message):
    with pytest.raises(JobError, match=message):
        accuracy(chain.job, **arguments)


def test_when_nothing_was_forecast_at_that_lag_then_the_table_is_empty_and_says_why(chain):
    with pytest.warns(UserWarning, match="Nothing was scored.* at lag 6 .* the horizon is 5"):
        assert accuracy(chain.job, by="item", lag=6, quiet=True).empty


def test_when_a_rival_has_the_name_of_our_own_forecast_then_the_job_is_refused(chain):
    with pytest.raises(JobError, match="'Published' is the name of one of the job's own"):
        with_rival(chain, {"Published": "rival.csv"})


QUICK = {"models": ["seasonal_naive"], "backtest": {"origins": 0}}
DATA = {"date": "date", "keys": KEYS, "target": "units"}


def test_when_a_job_is_weekly_then_a_daily_rival_is_summed_and_plans_may_have_ended(tmp_path):
    sales = sales_table(["a"], periods=20, every="7D").assign(price=1.0)
    cutoff, known = sales.date[16], {"known": ["price"], "frequency": "week"}
    ours = publish(sales, tmp_path, known, cutoff=cutoff.date(), horizon=3, **QUICK).forecasts()
    days = pd.DataFrame({"date": pd.date_range(sales.date[17], periods=18), "forecast": np.arange(18.0)})
    daily = days.merge(sales[KEYS].drop_duplicates(), how="cross").assign(
        cutoff=cutoff + pd.Timedelta(days=6)
    )
    weekly = sales[sales.date.isin(sales.date[17:19])][[*KEYS, "date"]].assign(forecast=[21, 70] * 2)
    job = Job(
        data=DATA | known | {"sales": sales}, horizon=3, output=str(tmp_path), compare={"legacy": daily}
    )
    assert_scores(accuracy(job, quiet=True), joined(ours.assign(cutoff=cutoff), weekly, sales))


@pytest.mark.slow
def test_when_a_run_was_rolled_back_or_is_a_backfill_then_the_one_that_stood_is_scored(tmp_path):
    sales = sales_table(["a"], periods=40)
    runs = [
        publish(sales.assign(units=sales.units * n), tmp_path, cutoff="2024-02-01", **QUICK) for n in (1, 2)
    ]
    rollback(Output(str(tmp_path)))
    runs.append(publish(sales, tmp_path, cutoff="2024-02-03", **QUICK))
    publish(sales.assign(units=0), tmp_path, cutoff="2024-02-01", **QUICK)
    ours = pd.concat(run.forecasts().assign(cutoff=pd.Timestamp(run.id[:10])) for run in runs[::2])
    job = Job(data=DATA | {"sales": sales}, horizon=7, output=str(tmp_path))
    assert_scores(accuracy(job, quiet=True), joined(ours, sales=sales))


def test_when_a_chain_is_large_then_its_nightly_sums_sample_runs_and_skip_long_lists(
    chain, tmp_path, monkeypatch
):
    for name, value in (("MOST_ROWS", 100), ("MOST_RUNS", 2), ("MOST_VALUES", 4)):
        monkeypatch.setattr(track_record, name, value)
    output = str(shutil.copytree(chain.job.output, tmp_path / "out"))
    run = night(chain.job, commands.predict, NIGHTS[-1], output=output, compare={})
    recent, sums = run.manifest["recent_accuracy"], pd.read_parquet(f"{run.path}/details/accuracy.parquet")
    assert (recent["cutoffs"], recent["cutoffs_available"]) == (2, 3)
    assert set(sums.attribute.dropna()) == {"store", "category"}
    rows = joined(chain.ours[chain.ours.cutoff != NIGHTS[1]]).query("date <= @NIGHTS[-1]")
    assert_scores(pd.DataFrame(recent["scores"]).assign(basis="realised"), rows)


@pytest.mark.parametrize("sample", ["format-1", "format-2"])
def test_when_a_run_has_an_earlier_format_then_it_is_scored(tmp_path, sample):
    folder = shutil.copytree(Path(__file__).parents[2] / "stored" / sample, tmp_path / sample)
    output = str(folder / "forecasts")
    ours = Run(output, Output(output).latest()).forecasts().assign(cutoff=pd.Timestamp("2025-06-29"))
    later = ours[[*KEYS, "date"]].assign(units=np.arange(len(ours)) % 5)
    sales = pd.concat([pd.read_parquet(folder / "sales")[list(later)], later])
    sales["date"] = pd.to_datetime(sales.date)
    job = Job(data=DATA | {"sales": sales, "missing": "unknown"}, horizon=7, output=output)
    assert_scores(accuracy(job, by="store", quiet=True), joined(ours, sales=sales), ["store"])
