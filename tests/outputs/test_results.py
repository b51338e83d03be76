import json
import shutil
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from rayforecast import JobError, StorageError, open_run
from rayforecast.data.ingest.series import layout
from rayforecast.forecasting import final as writing
from tests.support.runs import publish, sales_table

ITEM = "item no. (arrow)"
SALES = sales_table(["007", "7", "<b>$x$", "NA"], stores=(1, 2, 10)).rename(columns={"item": ITEM})


@pytest.fixture(scope="module")
def output(tmp_path_factory):
    """Two runs, each in three files of four row groups."""
    folder, settings = tmp_path_factory.mktemp("out"), {"aggregates": [[], ["store"]]}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(layout, "SHARD_SERIES", 4)
        patch.setattr(writing, "FILE_ROWS", 28)
        patch.setattr(writing, "GROUP_ROWS", 8)
        publish(SALES, folder, {"keys": ["store", ITEM]}, cutoff="2024-03-01", backtest={"origins": 0})
        publish(SALES, folder, {"keys": ["store", ITEM]}, **settings)
    return folder


@pytest.fixture
def run(output):
    return open_run(output)


def test_when_no_run_is_named_then_the_latest_is_opened(output, run):
    first, last = sorted(path.name for path in (output / "runs").iterdir())
    assert (run.id, run.path, run.manifest["cutoff"]) == (last, f"{output}/runs/{last}", "2024-03-10")
    assert open_run(output, first).manifest["cutoff"] == "2024-03-01"


def test_when_a_runs_folder_is_copied_elsewhere_then_it_opens(run, tmp_path):
    copy = open_run(shutil.copytree(run.path, tmp_path / "copy"))
    assert (copy.id, copy.path) == (run.id, f"{tmp_path}/copy")
    assert copy.forecasts(arrow=True) == pq.read_table(f"{run.path}/forecasts")
    with pytest.raises(JobError, match="is the folder of run"):
        open_run(tmp_path / "copy", "another")


def test_when_the_output_is_on_s3_then_it_reads_the_same(output, run, s3):
    folder = s3.folder()
    s3.upload(output, folder)
    assert open_run(folder.uri).forecasts({"store": 2}).equals(run.forecasts({"store": 2}))


@pytest.mark.parametrize(
    ("keys", "stores", "items"),
    [
        ({"store": 10, ITEM: "007"}, [10], ["007"]),
        ({"store": "2", ITEM: 7}, [2], ["7"]),
        ({ITEM: pd.Series(["NA", "7"])}, [1, 2, 10], ["NA", "7"]),
        ({"store": [1, "10"]}, [1, 10], SALES[ITEM]),
        ({"store": 3}, [], []),
        ({"store": []}, [], []),
    ],
)
def test_when_keys_are_given_then_the_rows_equal_a_filter_of_all(run, keys, stores, items):
    whole = run.forecasts()
    expected = whole[whole.store.isin(stores) & whole[ITEM].isin(items)].reset_index(drop=True)
    assert len(expected) == 7 * len(stores) * len(set(items))
    pd.testing.assert_frame_equal(run.forecasts(keys), expected)


def test_when_one_series_is_asked_for_then_only_its_row_group_is_read_whole(run, monkeypatch):
    reads, read = [], pq.ParquetFile.read_row_group

    def counting(file, group, columns=None):
        reads.append(columns)
        return read(file, group, columns)

    monkeypatch.setattr(pq.ParquetFile, "read_row_group", counting)
    assert len(run.forecasts({"store": 2, ITEM: "007"})) == 7
    assert reads == [["store", ITEM], None]


def test_when_a_level_is_named_either_way_then_it_sums_the_series(run):
    expected = run.forecasts({"store": 2}).groupby("date")["mean"].sum().tolist()
    for level in ("store", ["store"]):
        assert run.aggregates(level, {"store": "2"})["mean"].tolist() == pytest.approx(expected, rel=1e-4)
    assert run.aggregates("total", arrow=True) == run.aggregates([], arrow=True)


def test_when_scores_are_read_then_they_hold_the_manifests(run):
    scores = run.scores().query("model == 'ets' and level == 'series'")
    overall = scores[scores[["origin", "step", "kind"]].isna().all(axis=1)]
    assert overall.wape.tolist() == [run.manifest["accuracy"]["scores"]["ets"]["wape"]]
    assert isinstance(run.scores(arrow=True), pa.Table)


def test_when_a_series_is_plotted_then_it_has_its_values_and_its_name_is_no_markup(run):
    keys, history = {"store": 1, ITEM: "<b>$x$"}, SALES[:70].set_index("date").units
    figure, rows = run.plot(keys, history), run.forecasts(keys)
    expected = {"sales": history, "p10": rows.p10, "p90": rows.p90, "forecast": rows["mean"]}
    assert {trace.name: list(trace.y) for trace in figure.data} == {k: list(v) for k, v in expected.items()}
    assert figure.layout.title.text == f"store 1, {ITEM} &lt;b&gt;&#36;x&#36;"


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda run: run.forecasts({"shop": 1}), r"'shop' is not a key .*\['store', "),
        (lambda run: run.forecasts({"store": "north"}), "'store' holds int64 values, and 'north'"),
        (lambda run: run.forecasts("007"), "should be a dictionary"),
        (lambda run: run.aggregates("state"), r"no level 'state'. It has \['total', 'store'\]"),
        (lambda run: run.plot({"store": 1}), "4 series match"),
        (lambda run: run.plot({"store": 1, ITEM: "x"}), "0 series match"),
        (lambda run: open_run(min(Path(run.path).parent.iterdir())).scores(), "no backtest"),
        (lambda run: open_run(Path(run.path).parents[1], "nothing"), "no complete run 'nothing'"),
        (lambda run: open_run(f"{run.path}/missing"), "no published run"),
        (lambda run: open_run(f"{run.path}/manifest.json"), "is a file"),
    ],
)
def test_when_a_request_is_wrong_then_the_error_says_why(run, action, message):
    with pytest.raises(JobError, match=message):
        action(run)


def test_when_a_run_has_a_newer_format_then_it_is_refused(output, run, tmp_path):
    copy = shutil.copytree(output, tmp_path / "copy")
    folder = copy / "runs" / run.id
    (folder / "manifest.json").write_text(json.dumps({"format_version": 99}))
    for place in (copy, folder):
        with pytest.raises(JobError, match=r"format version 99.*Upgrade"):
            open_run(place)


def test_when_a_file_has_been_lost_then_the_rest_are_not_passed_off_as_the_run(run, tmp_path):
    copy = shutil.copytree(run.path, tmp_path / "copy")
    (copy / "forecasts/part-00001.parquet").unlink()
    with pytest.raises(StorageError, match="missing or damaged"):
        open_run(copy).forecasts({"store": 1})
