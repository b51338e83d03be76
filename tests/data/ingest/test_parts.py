"""A chain that is listed in parts gives what it gives as one."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from rayforecast.data.ingest.series import parts, series_list
from rayforecast.data.ingest.series.part_findings import Cases

RANGE = {"table": "range", "start": "start", "end": "end"}


@pytest.fixture
def both(monkeypatch):
    """Calls a function with the chain whole and then in parts, and notes the most series in a task."""

    def run(work, size=8):
        whole, held, arrange = work(), [], series_list.arrange
        monkeypatch.setattr(parts, "PART_SERIES", size)
        monkeypatch.setattr(series_list, "arrange", lambda s, *a: held.append(len(s)) or arrange(s, *a))
        divided = work()
        run.most = max(held)
        return whole, divided

    return run


def unplaced(texts, shop):
    """Messages without the folder, which differs from one ingest to the next."""
    return sorted(
        pd.Series(list(map(str, texts)), dtype=str).str.replace(rf"{shop.root}/\d+", "", regex=True)
    )


def assert_same(shop, whole, divided, columns=()):
    pd.testing.assert_frame_equal(whole.series, divided.series)
    pd.testing.assert_frame_equal(whole.sales, divided.sales)
    for name in columns:
        pd.testing.assert_frame_equal(whole[name], divided[name])
    assert whole.counts == divided.counts
    assert unplaced(whole.dataset.warnings, shop) == unplaced(divided.dataset.warnings, shop)


@pytest.mark.slow
@pytest.mark.parametrize("group", [["store"], ["state"], ["item"], []])
@pytest.mark.parametrize("files", [1, 12])
def test_when_a_chain_is_listed_in_parts_then_every_value_is_the_same(
    shop, chain, both, monkeypatch, group, files
):
    monkeypatch.setattr("rayforecast.data.ingest.staging.bundles.BUNDLE_ROWS", 1)
    sales = chain["sales"].sort_values(["item", "store"])
    chain |= {
        "group": group,
        "sales": [sales.iloc[rows] for rows in np.array_split(range(len(sales)), files)],
    }
    chain["static"] = ["state"]
    whole, divided = both(lambda: shop.ingest(chain["sales"], **{k: chain[k] for k in list(chain)[1:]}))
    assert_same(shop, whole, divided, ["price", "snap", "holiday", "footfall", "weather", "cases"])
    assert both.most <= 10 < whole.dataset.series


def grid(stores="abcd", items="wxyz", days=40):
    dates = pd.date_range("2024-01-01", periods=days)
    index = pd.MultiIndex.from_product([list(stores), list(items), dates], names=["store", "item", "date"])
    return pd.DataFrame({"units": np.arange(len(index)) % 7 + 1}, index).reset_index()


def test_when_faults_lie_in_several_parts_then_one_message_counts_them_all(shop, both):
    sales = grid("aAcd").assign(
        shelf=lambda rows: np.where(rows.item.eq("x") & (rows.date.dt.day > 5), "top", "low")
    )
    sales = sales[~(sales.item.eq("z") & sales.store.ne("c") & (sales.date < "2024-02-05"))]
    sales = sales[~(sales.item.eq("w") & sales.store.ne("d"))]
    tables = {
        "stores": "store,state a,north gone,south ~gone,south",
        "items": "item,dept,worth w,food,1 x,food,-1 never,toys,1",
    }
    keys = {"keys": ["store", "item"], "static": ["shelf", "state", "dept"], "weight": "worth"}
    whole, divided = both(lambda: shop.survey(sales, tables, cutoff="2024-02-01", **keys), size=3)
    for kind in ("problems", "warnings", "facts"):
        assert unplaced(getattr(whole, kind), shop) == unplaced(getattr(divided, kind), shop)
    said = "\n".join(divided.problems + divided.warnings)
    for text in (
        "'shelf' changes within 4 series",
        "has no row for 8 of 10 series",
        "names 1 value of 'item' with no sales",
        "names 3 series with no sales",
        "negative or not a number for 4 series",
        "2 values of 'store' differ only by case",
    ):
        assert text in said
    assert both.most < 10


@pytest.mark.parametrize(
    ("listing", "new"),
    [
        ("item,start,end,model w,2020-01-01,, fresh,2024-02-11,,w old,2023-01-01,,", 8),
        ("store,start,end,model a,,, b2,2024-02-11,, e,2024-02-11,,", 8),
        ("store,item,start,end,model a,x,,, a,w,2024-02-11,,y c,fresh,2024-02-11,,w e,x,2023-01-01,,", 3),
    ],
)
def test_when_a_launch_depends_on_other_parts_then_it_is_listed_once_and_alike(shop, both, listing, new):
    sales = grid().assign(dept=lambda rows: rows.item.map({"w": "toys"}).fillna("food"))
    sales = sales[~(sales.item.eq("w") & sales.store.ne("d"))]
    keys = {"keys": ["store", "item"], "static": ["dept"], "assortment": RANGE | {"like": "model"}}
    whole, divided = both(lambda: shop.ingest(sales, {"range": listing}, **keys), size=4)
    assert_same(shop, whole, divided)
    pd.testing.assert_frame_equal(whole.flag("listed"), divided.flag("listed"))
    assert divided.counts["new_series"] == new
    assert both.most < whole.dataset.series


def test_when_a_later_part_has_a_duplicate_price_then_it_is_named(shop, both):
    prices = grid(days=42).rename(columns={"units": "price"})
    prices = pd.concat([prices, prices.tail(1).assign(price=99)])
    keys = {"keys": ["store", "item"], "known": ["price"]}
    for refusal in both(lambda: shop.refusal(grid(), {"prices": prices}, **keys), size=4):
        assert "duplicate rows for store='d', item='z', date='2024-02-11'" in refusal


def test_when_parts_would_join_tables_in_different_orders_then_the_chain_is_listed_whole(shop, both):
    tables = {
        "managers": "store,dept,manager a,food,al b,food,bo c,food,cy d,food,di d,toys,dot",
        "items": "item,dept w,toys x,food y,food z,food",
    }
    keys = {"keys": ["store", "item"], "static": ["dept", "manager"]}
    whole, divided = both(lambda: shop.ingest(grid(), tables, **keys), size=4)
    assert_same(shop, whole, divided)
    assert divided.series.loc[("a", "w"), "dept"] == "toys"


def test_when_cases_are_added_then_the_examples_are_the_first_of_all():
    def cases(values):
        return Cases.of(pa.table({"item": values}), ["item"], np.arange(len(values)))

    assert cases(["b", "g", None, "d"]) + cases(["f", "a", "c"]) == cases([*"gfdcba", None])
