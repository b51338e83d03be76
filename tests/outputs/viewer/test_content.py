import csv
import io
import shutil
from pathlib import Path

import numpy as np
import pytest

from rayforecast import JobError, StorageError
from rayforecast.data.ingest.series import layout
from rayforecast.forecasting import final as tables
from rayforecast.outputs.viewer.content import RunContent
from rayforecast.outputs.viewer.download import download
from rayforecast.planning import history
from tests.support.runs import publish, sales_table

ITEMS = ["007", "7", "=1+1", 'tea, "green"', "Äpfel"]
DEPTS = {"007": "a", "7": "a", "=1+1": "b", 'tea, "green"': "b"}
SALES = sales_table(ITEMS, stores=(1, 2, 12)).assign(dept=lambda table: table["item"].map(DEPTS))
SALES["area"] = SALES["store"].map({1: 120.123456789, 2: 312.0, 12: 99.5})


@pytest.fixture(scope="module")
def content(tmp_path_factory):
    """Of a run with several files, whose row groups end in the middle of series."""
    output = tmp_path_factory.mktemp("out")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(layout, "SHARD_SERIES", 4)
        patch.setattr(tables, "FILE_ROWS", 60)
        patch.setattr(tables, "GROUP_ROWS", 10)
        patch.setattr(history, "GROUP_ROWS", 3)
        publish(SALES, output, {"static": ["dept", "area"]}, aggregates=[["store"]])
    found = RunContent(str(output))
    assert len(found.labels.files.names) > 1
    return found


def test_when_any_series_is_chosen_then_its_own_sales_and_forecast_are_shown(content):
    for (store, item), sales in SALES.groupby(["store", "item"]):
        curve = content.curve((("store", str(store)), ("item", item)))
        rows = content.run.forecasts({"store": store, "item": item})
        assert curve["sales"] == sales["units"].tolist()
        assert curve["mean"] == pytest.approx(rows["mean"].tolist(), rel=0.005)
        assert curve["band"] == [rows["p10"].tolist(), rows["p90"].tolist()]


def test_when_several_series_are_chosen_then_only_a_published_level_has_a_band(content):
    store, dept, total = (content.curve(where) for where in [(("store", "2"),), (("dept", None),), ()])
    level = content.run.aggregates("store", {"store": 2})
    assert store["band"][1] == pytest.approx(level["p90"].tolist(), rel=0.005)
    assert (dept["band"], dept["series"]) == (None, 3)
    assert dept["total"] == pytest.approx(content.run.forecasts({"item": "Äpfel"})["mean"].sum())
    assert dept["sales"] == SALES[SALES["item"] == "Äpfel"].groupby("date")["units"].sum().tolist()
    assert total["sales"] == SALES.groupby("date")["units"].sum().tolist()
    assert np.all(np.less(total["band"][0], total["mean"]))


def test_when_searching_then_every_word_must_match_and_exact_matches_come_first(content):
    def found(search):
        return [
            [value for _, value in each["where"]]
            for each in content.labels.listing((), None, search)["entries"]
        ]

    assert found("2 7")[0] == ["2", "7"]
    assert len(found("2 7")) == 4
    assert found("äPF") == [["Äpfel"], ["12", "Äpfel"], ["2", "Äpfel"], ["1", "Äpfel"]]
    assert found(".*") == []
    assert found("apfel") == found("äPF")
    assert found("store 2 · item 7") == [["2", "7"], ["12", "7"], ["2", "007"], ["12", "007"]]
    assert found("31") == found("area 12") == []
    assert found("area 312")[0] == ["312"]
    assert found("120.123")[1][0] == "1"
    assert content.labels.listing((("store", "1"),), None, "12")["count"] == 6
    by_dept = content.labels.listing((("store", "1"),), "dept", "")["entries"]
    assert {each["where"][0][1]: each["series"] for each in by_dept} == {"a": 2, "b": 2, None: 1}


def test_when_a_selection_is_downloaded_then_keys_stay_text(content):
    text = b"".join(download(content, "forecasts", "csv", (("store", "2"),))).decode("utf-8-sig")
    rows = list(csv.DictReader(io.StringIO(text)))
    assert {row["item"] for row in rows} == {"007", "7", "'=1+1", 'tea, "green"', "Äpfel"}
    assert '2,"007",2024-03-11,1,' in text
    assert [float(row["mean"]) for row in rows] == pytest.approx(
        content.run.forecasts({"store": 2})["mean"].tolist()
    )


def test_when_a_selection_names_nothing_then_that_is_said(content):
    for where, message in [
        ((("item", "plum"),), "No series of this run has item plum."),
        ((("colour", "red"),), "not a key"),
    ]:
        with pytest.raises(JobError, match=message):
            content.curve(where)


def test_when_a_file_is_missing_then_the_run_is_not_shown_as_if_whole(content, tmp_path):
    shutil.copytree(content.run.path, tmp_path / "run")
    (tmp_path / "run" / history.FOLDER / "part-00000.parquet").unlink()
    with pytest.raises(StorageError, match="missing or damaged"):
        RunContent(str(tmp_path / "run"))


def test_when_a_run_stored_no_history_then_its_forecasts_are_still_shown():
    old = RunContent(str(Path(__file__).parents[2] / "stored" / "format-1" / "forecasts"))
    where = old.labels.naming(3)
    assert old.curve(where)["total"] == pytest.approx(old.run.forecasts(dict(where))["mean"].sum())
    assert old.curve(where)["sales"] == old.curve(())["sales"] == []
