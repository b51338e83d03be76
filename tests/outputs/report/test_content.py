import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from rayforecast import PublishRefused
from rayforecast.data.ingest.series import layout
from rayforecast.outputs.report import curves, sample
from rayforecast.panel.timeline import Timeline
from rayforecast.pipeline import commands
from tests.support.runs import publish, sales_table

SALES = sales_table([f"i{number:02d}" for number in range(10)])


def read(folder):
    """The page's words, and the data of its charts."""
    page, data = Path(folder, "report.html").read_text().split('<script type="application/json" id="data">')
    words = " ".join(re.sub(r"<[^>]*>", "", page.split("<body>")[1]).split())
    return words, json.loads(data.split("</script>")[0])


def listed(data, reason):
    return [data["sample"]["curves"][place] for place in data["sample"]["orders"][reason]]


@pytest.fixture(scope="module")
def planted(tmp_path_factory):
    """Four shards. One series had a rush in the last week, and another a slump in the backtest."""
    sales, first_store = SALES.copy(), SALES.store == 1
    sales.loc[first_store & (sales.item == "i01") & (sales.date == "2024-03-05"), "units"] = 150
    sales.loc[
        first_store & (sales.item == "i07") & sales.date.between("2024-02-19", "2024-02-25"), "units"
    ] = 150
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(layout, "SHARD_SERIES", 5)
        patch.setattr(sample, "MOST_FOR_A_REASON", 3)
        return sales, publish(sales, tmp_path_factory.mktemp("out"), aggregates=[["store"]])


def test_when_there_are_many_shards_then_the_sample_is_the_best_of_them_all(planted):
    sales, run = planted
    words, data = read(run.path)
    ahead = run.forecasts().groupby(["store", "item"])["mean"].sum()
    before = sales[sales.date > "2024-03-03"].groupby(["store", "item"]).units.sum()
    for reason, score in (("largest", ahead), ("changing", abs(ahead - before) / np.sqrt(ahead + before))):
        best = score.nlargest(3).index
        assert [curve["label"] for curve in listed(data, reason)] == [
            f"{store} · {item}" for store, item in best
        ]
        changes = [curve["change"] for curve in listed(data, reason)]
        assert changes == pytest.approx(list((ahead / before - 1)[best]), abs=1e-4)
    assert {curve["label"] for curve in listed(data, "worst")[:2]} == {"1 · i07", "1 · i01"}
    assert f"A sample of {len(data['sample']['curves'])} out of 20" in words


def test_when_a_curve_is_drawn_then_it_has_the_published_values(planted):
    sales, run = planted
    data = read(run.path)[1]
    store = next(curve for curve in data["levels"][0]["curves"] if curve["label"] == "2")
    for curve, history, rows in (
        (store, sales.query("store == 2"), run.aggregates("store", {"store": 2})),
        (
            next(curve for curve in listed(data, "worst") if curve["label"] == "1 · i07"),
            sales.query("store == 1 and item == 'i07'"),
            run.forecasts({"store": 1, "item": "i07"}),
        ),
    ):
        by_date = history.groupby(history.date.astype(str)).units.sum()
        assert dict(zip(data["past"], curve["sales"], strict=True)) == by_date.to_dict()
        np.testing.assert_allclose(
            [curve["mean"], *curve["band"]], rows[["mean", "p10", "p90"]].T, rtol=0.005
        )
    assert data["total"]["total"] == pytest.approx(run.forecasts()["mean"].sum(), rel=1e-4)


def test_when_there_was_a_backtest_then_its_scores_are_put_in_words(planted):
    words, scores = read(planted[1].path)[0], planted[1].manifest["accuracy"]["scores"]
    ours, naive = scores["ets"]["rmae"], scores["seasonal_naive"]["rmae"]
    assert f"misses came to {ours:.0%} of sales. The simple rule's came to {naive:.0%}" in words
    assert f"had {abs(ours / naive - 1):.0%} {'less' if ours < naive else 'more'} error" in words
    assert f"80% range {scores['ets']['coverage']:.0%} of the time" in words
    assert "not published" not in words


def test_when_a_run_is_refused_then_its_report_says_so_first(tmp_path):
    with pytest.raises(PublishRefused):
        publish(SALES, tmp_path, force=False, publish={"max_input_age_hours": 1e-12})
    (folder,) = (tmp_path / "runs").iterdir()
    words = read(folder)[0]
    assert words.index("was not published") < words.index("max_input_age_hours") < words.index("Total units")


def test_when_models_are_reused_then_the_report_has_their_scores_and_their_record(tmp_path):
    trained = publish(SALES, tmp_path, cutoff="2024-03-06")
    words, data = read(publish(SALES, tmp_path, command=commands.predict).path)
    assert f"The models are those of run {trained.id}" in words
    assert list(data["sample"]["orders"]) == ["largest", "changing"]
    assert data["earlier"][0]["actual"] == SALES.groupby("date").units.sum()["2024-03-07":].tolist()


@pytest.mark.parametrize(
    ("sales", "settings", "expected"),
    [
        (SALES.assign(units=0), {}, "Nothing sold in the tested days"),
        (SALES.assign(units=5), {}, "The simple rule made no error"),
        (SALES[SALES.date == "2024-01-01"], {"models": ["auto"]}, "were not tested on past sales"),
        (
            SALES,
            {"models": ["seasonal_naive"], "quantiles": [0.9], "horizon": 1},
            "is the simple rule itself",
        ),
        (sales_table(["a"], every="28D"), {"data": {"frequency": "four_week"}}, "7 four-week periods, "),
        (sales_table(["a"], every="MS"), {"data": {"frequency": "month"}}, "7 months, Nov 2029 to May 2030"),
    ],
)
def test_when_the_data_or_job_is_unusual_then_the_report_still_makes_sense(
    tmp_path, sales, settings, expected
):
    words = read(publish(sales, tmp_path, **settings).path)[0]
    assert expected in words
    assert not re.search(r"\b(nan|None|inf)\b", words)


@pytest.mark.parametrize("horizon", [1, 28, 1000])
def test_when_sample_and_levels_fill_their_budgets_then_the_page_is_under_4_mb(planted, horizon):
    timeline = Timeline("day", pd.Timestamp("2020-01-01").date(), 2000, horizon)
    values, name = np.full((2000, 2), 9_876_543_210.5), curves.label(["x" * 10_000])
    curve = curves.curve(name, values[:, 0], values[:horizon, 0], values[:horizon], timeline)
    size = len(json.dumps(curve | {"tested": curve["sales"]}, separators=(",", ":")))
    page = Path(planted[1].path, "report.html").stat().st_size
    assert page + 2 * curves.curves_within_budget(timeline) * size < 4_000_000
