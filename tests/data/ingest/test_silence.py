"""Groups whose rows stop, and dates that lie apart from the rest."""

import numpy as np
import pandas as pd
import pytest

from rayforecast.job.operations import PublishSpec
from rayforecast.outputs.publishing.checks import failed_checks

END = pd.Timestamp("2024-05-15")
KEYS = ["store", "item"]
STORES = pd.DataFrame({"store": [f"s{n}" for n in range(6)], "region": list("nnssww")})
ITEMS = pd.DataFrame({"item": [f"i{n}" for n in range(12)], "dept": list("abc") * 4})


def chain(periods=120, every="D", rate=6):
    """As tills write it: no row where nothing sold. `ago` counts periods back from the last."""
    dates = pd.DataFrame({"date": pd.date_range(end=END, periods=periods, freq=every)})
    rows = STORES.merge(ITEMS, how="cross").merge(dates.assign(ago=np.arange(periods)[::-1]), how="cross")
    rows["units"] = np.random.default_rng(0).poisson(rate, len(rows))
    return rows[rows.units > 0]


def ingest(shop, rows, **keys):
    return shop.ingest(rows, **{"keys": KEYS, "static": ["region"], "categories": ["dept"]} | keys)


def unknown(found):
    """The cells without a value, after the first week, as (store, item, periods ago)."""
    cells = found.sales.iloc[:, :6:-1].isna()
    keys = cells.index.to_frame().to_numpy()
    return {(*keys[row], ago) for row, ago in np.argwhere(cells.to_numpy()).tolist()}


def refusals(found, previous=None):
    return failed_checks(PublishSpec(max_total_ratio=None), found.dataset, np.inf, [], previous)


@pytest.mark.parametrize(
    ("group", "agos", "named"),
    [
        ("store == 's1'", range(7), "store='s1' from 2024-05-09 to 2024-05-15"),
        ("store == 's1'", range(1), "store='s1' on 2024-05-15"),
        ("store == 's1'", range(10, 15), "store='s1' from 2024-05-01 to 2024-05-05"),
        ("store == 's1'", range(50), "store='s1' from 2024-03-27"),
        ("region == 'w'", range(3), "region='w'"),
        ("dept == 'b'", range(3), "dept='b'"),
        ("item == 'i3'", range(4), "item='i3'"),
        ("store == 's2' and dept == 'c'", range(4), "store='s2', dept='c'"),
        ("store != ''", range(1, 2), "all series on 2024-05-14"),
    ],
)
@pytest.mark.usefixtures("small_shards")
def test_when_a_groups_rows_stop_then_it_is_named_and_only_those_periods_are_unknown(
    shop, group, agos, named
):
    rows = chain()
    members = rows.query(group)
    found = ingest(shop, rows.drop(members.index[members.ago.isin(agos)]))
    assert named in found.warnings
    assert unknown(found) == {(*key, ago) for key in set(members.set_index(KEYS).index) for ago in agos}


@pytest.mark.parametrize(("every", "frequency"), [("D", "day"), ("W-WED", "week"), ("MS", "month")])
@pytest.mark.parametrize("missing", ["zero", "unknown"])
def test_when_a_store_is_one_series_then_its_silence_is_named_too(shop, every, frequency, missing):
    rows = chain(100, every).query("store != 's4' or ago > 1")
    found = shop.ingest(rows, keys=["store"], frequency=frequency, missing=missing)
    assert "store='s4'" in found.warnings
    assert unknown(found) == {("s4", 0), ("s4", 1)}


def test_when_a_silence_outlasts_eight_weeks_then_it_is_a_closure_and_is_named_for_a_while(shop):
    recent, old = (ingest(shop, chain(250).query(f"store != 's1' or ago > {days}")) for days in (60, 130))
    assert "store='s1'" in recent.warnings
    assert "end of sales" in recent.warnings
    assert (unknown(recent), unknown(old), old.warnings) == (set(), set(), "")


def test_when_an_item_has_sold_nowhere_for_three_weeks_then_it_is_named_and_counts_as_dropped(shop):
    found = ingest(shop, chain().query("item != 'i3' or ago > 20"))
    assert "item='i3'" in found.warnings
    assert "After 14 days" in found.warnings
    assert unknown(found) == set()


@pytest.mark.parametrize(
    "absent",
    [
        "store == 's1' and date.dt.day_of_week == 2",
        "dept == 'b' and (ago < 10 or 200 < ago < 390)",
        "store == 's1' and (ago < 9 or 350 < ago < 365)",
        "ago in (1, 367)",
        "dept == 'b' and (ago < 9 or (ago < 70 and units < 8))",
        " or ".join(f"(item == 'i{n}' and 0 <= ago - {40 * n} < 9)" for n in range(5)),
    ],
    ids=["weekday", "season", "summer closure", "holiday", "dwindling", "products that often sell out"],
)
def test_when_the_history_explains_a_gap_then_it_is_zero_and_nothing_is_said(shop, absent):
    found = ingest(shop, chain(500).query(f"not ({absent})"))
    assert (unknown(found), found.warnings) == (set(), "")


@pytest.mark.parametrize("rate", [0.02, 0.2, 1])
def test_when_sales_are_sparse_then_chance_is_no_silence_and_no_stray(shop, rate):
    rows = chain(200, rate=rate)
    for ago in range(0, 40, 8):
        found = ingest(shop, rows[rows.ago >= ago])
        assert found.warnings == ""


def test_when_a_closure_is_declared_then_it_is_neither_silent_nor_a_stray(shop):
    rows = chain().query("not (0 < ago < 12) and (store != 's1' or ago > 20)")
    hours = STORES[["store"]].merge(
        pd.DataFrame({"date": pd.date_range(END - pd.Timedelta(days=119), periods=122)}), how="cross"
    )
    hours["open"] = (hours.date > END) | hours.set_index(["store", "date"]).index.isin(
        rows.set_index(["store", "date"]).index
    )
    found = shop.ingest(rows, {"hours": hours}, keys=KEYS, open="open")
    assert (found.warnings, refusals(found)) == ("", [])


@pytest.mark.parametrize(
    ("count", "days", "keys"),
    [
        (1, [30], {}),
        (1, [2], {}),
        (1, [1], {}),
        (6, range(1, 6), {}),
        (3, [9, 40, 300], {}),
        (1, [4], {"frequency": "week"}),
        (1, [70], {"frequency": "month"}),
        (1, [30], {"missing": "unknown"}),
        (72, [31], {}),
        (72, range(365, 372), {}),
    ],
)
def test_when_the_last_dates_lie_apart_then_the_run_is_refused_with_the_file_and_the_date(
    shop, count, days, keys
):
    rows = chain().query("ago != 100")
    strays = pd.concat(
        rows.query("ago == 0").head(count).assign(date=END + pd.Timedelta(days=n)) for n in days
    )
    (refusal, *_) = refusals(shop.ingest([rows, strays], keys=KEYS, **keys))
    assert f"{strays.date.max():%Y-%m-%d}, w" in refusal
    assert "part1.parquet" in refusal
    assert "set cutoff: 2024-05-15" in refusal
    assert shop.ingest([rows, strays], keys=KEYS, cutoff="2024-05-15", **keys).dataset.stray_end is None


def test_when_a_stray_date_outruns_the_plans_then_the_error_names_it(shop):
    rows = chain(60, "W-WED")
    plans = pd.DataFrame({"date": pd.date_range(rows.date.min(), periods=62, freq="W-WED"), "promo": 0})
    stray = rows.tail(1).assign(date=END + pd.Timedelta(weeks=5))
    error = shop.refusal([rows, stray], {"plans": plans}, keys=KEYS, frequency="week", known=["promo"])
    assert "1 row on 2024-06-19, with 4 empty weeks since 2024-05-15" in error


def test_when_a_chain_reopens_then_one_forced_night_is_enough(shop):
    found = shop.ingest(chain().query("not (1 < ago < 30)"), keys=KEYS)
    previous = {"cutoff": "2024-05-14", "counts": {"series": 72}}
    assert (len(refusals(found)), refusals(found, previous)) == (1, [])
    spec = PublishSpec(min_last_period=None)
    assert failed_checks(spec, found.dataset, np.inf, [72 * 6] * 7, None) == []
