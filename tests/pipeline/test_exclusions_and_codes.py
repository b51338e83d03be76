"""`data.exclude` and `data.assortment.replaces`, against runs on sales that need neither."""

import numpy as np
import pandas as pd
import pytest

from rayforecast import DataError
from rayforecast.pipeline import commands
from tests.support.runs import publish, sales_table

NUMBERS = ["mean", "p10", "p50", "p90"]
LEVELS = {"aggregates": [[]], "models": ["ets", "croston"]}


def test_when_periods_are_excluded_then_what_sold_in_them_changes_nothing_and_stays_visible(tmp_path):
    sales = sales_table(["a", "b"])
    rows = pd.DataFrame(
        [
            {"start": "2024-02-10", "end": "2024-02-25", "reason": "lockdown"},
            {"item": "a", "date": "2024-03-10"},
            {"item": "typo", "date": "2024-03-10"},
        ]
    )
    odd = sales.date.between("2024-02-10", "2024-02-25") | (
        (sales.item == "a") & (sales.date == "2024-03-10")
    )
    low, high = (
        publish(
            sales.assign(units=sales.units.mask(odd, size)),
            tmp_path / str(size),
            {"exclude": rows},
            force=False,
            rollups=["month"],
            **LEVELS,
        )
        for size in (0, 5000)
    )
    pd.testing.assert_frame_equal(low.forecasts(), high.forecasts())
    pd.testing.assert_frame_equal(low.aggregates([]), high.aggregates([]))
    pd.testing.assert_frame_equal(low.scores(), high.scores())
    assert high.manifest["counts"]["excluded_periods"] == odd.sum()
    assert (high.rollup("month").actual - low.rollup("month").actual).tolist() == [5000, 0, 5000, 0]
    shown = pd.read_parquet(f"{high.path}/details/series").sales
    assert [each[-1] == 5000 for each in shown] == [True, False, True, False]
    assert ["row 3: no series has item 'typo'" in text for text in high.manifest["warnings"]] == [True]


@pytest.mark.parametrize(
    ("row", "fault"),
    [
        ({"item": "a"}, "row 1: it has no date"),
        ({"itme": "a", "date": "2024-02-01"}, "'itme' is not a column"),
    ],
)
def test_when_an_exclusion_is_unclear_then_the_run_is_refused(tmp_path, row, fault):
    with pytest.raises(DataError, match=fault):
        publish(sales_table(["a"]), tmp_path, {"exclude": pd.DataFrame([row])})


def assortment(*rows):
    table = pd.DataFrame(rows, columns=["item", "listed", "delisted", "old"])
    return {"assortment": {"table": table, "start": "listed", "end": "delisted", "replaces": "old"}}


def renamed(sales, *changes):
    for old, new, first in changes:
        sales = sales.assign(item=sales.item.mask((sales.item == old) & (sales.date >= first), new))
    return sales


@pytest.fixture(scope="module")
def unchanged(tmp_path_factory):
    sales = sales_table(["a", "b", "c"]).query("store == 1 or item != 'b'")
    sales = sales.assign(aisle=sales.item.str.upper())
    return sales, publish(
        sales, tmp_path_factory.mktemp("codes"), {"static": ["aisle"]}, aggregates=[["aisle"]]
    )


@pytest.mark.parametrize("first", ["2024-03-09", "2024-03-14"])
@pytest.mark.parametrize("ended", [True, False])
def test_when_an_item_changes_its_code_then_its_codes_share_the_forecast_it_would_have_had(
    unchanged, tmp_path, monkeypatch, first, ended
):
    monkeypatch.setattr("rayforecast.data.ingest.series.layout.SHARD_SERIES", 3 if ended else 100)
    sales, plain = unchanged
    rows = [
        ("b", None, "2024-01-31" if ended else None, None),
        ("z", "2024-02-01", None, "b"),
        ("0", first, None, "z"),
    ]
    data = assortment(*rows, ("a", None, None, None), ("c", None, None, None)) | {"static": ["aisle"]}
    sales = renamed(sales, ("b", "z", "2024-02-01"), ("z", "0", first))
    run = publish(sales, tmp_path, data, aggregates=[["aisle"]], force=False)
    found = run.forecasts()
    assert (len(found), set(found.model)) == (7 * 7, {"ets"})
    selling = found[(found["mean"] > 0) & ~found.item.isin(["a", "c"])].sort_values("date")
    assert selling.item.tolist() == np.where(selling.date < first, "z", "0").tolist()
    np.testing.assert_allclose(selling[NUMBERS], plain.forecasts({"item": "b"})[NUMBERS], rtol=1e-3)
    np.testing.assert_allclose(
        run.aggregates(["aisle"])["mean"], plain.aggregates(["aisle"])["mean"], rtol=1e-3
    )


@pytest.mark.slow
def test_when_a_code_has_changed_since_a_run_then_that_run_is_scored_on_the_codes_it_forecast(tmp_path):
    sales = renamed(sales_table(["a"], periods=75), ("a", "new", "2024-03-13"))
    data = assortment(("a", None, "2024-03-12", None), ("new", "2024-03-13", None, "a"))
    both = publish(sales, tmp_path, data, cutoff="2024-03-10").forecasts().merge(sales)
    (record,) = publish(sales, tmp_path, data, commands.predict).manifest["track_record"]
    assert record["bias"] == pytest.approx(both["mean"].sum() / both.units.sum() - 1, abs=1e-5)


@pytest.mark.parametrize(
    ("rows", "fault"),
    [
        ([("a", None, None, "a")], "row 1: by 'old', item='a' replaces itself"),
        ([("a", None, None, "b"), ("b", None, None, "a")], "row 1: by 'old', item='a' replaces itself, or a"),
        ([("x", None, None, "a"), ("y", None, None, "a")], "row 2: 'a' is also replaced by another code"),
        ([("x", None, "2024-01-05", "a"), ("x", "2024-02-01", None, "b")], "row 2: item='x' also replaces"),
    ],
)
def test_when_codes_do_not_follow_one_another_in_a_line_then_the_row_is_named(tmp_path, rows, fault):
    with pytest.raises(DataError, match=fault):
        publish(sales_table(["a", "b"]), tmp_path, assortment(*rows))


def test_when_the_old_code_is_misspelt_then_the_new_one_is_a_launch_with_a_warning(tmp_path):
    data = assortment(("a", None, None, None), ("new", "2024-03-12", None, "typo"))
    run = publish(sales_table(["a"]), tmp_path, data)
    assert set(run.forecasts({"item": "new"}).model) == {"launch"}
    assert "row 2: 'old' is 'typo', which names no series" in run.manifest["warnings"][0]
