"""What `init` finds by values, under headings that mean nothing to it. All data here is synthetic."""

from datetime import date, timedelta

import numpy as np
import pandas as pd
import pytest

MONTHS = pd.date_range("2022-01-01", periods=24, freq="MS")
GOODS = ["ruis", "kaura", "ohra", "vehnä", "hirssi"]


def order_lines(seed=0, most=12, prices=(2.4, 3.15, 7.9, 1.25, 11.5)):
    """Orders of a few lines each, with Finnish headings. `kpl` is the quantity, and `tuote` the product."""
    random, lines = np.random.default_rng(seed), []
    for order in range(300):
        buyer = random.integers(20)
        for line, good in enumerate(random.permutation(5)[: random.integers(1, 4)], 1):
            count = random.integers(1, most + 1) if most > 2 else 1 + (random.random() < 0.1)
            lines.append(
                {
                    "tilaus": 7000 + 3 * order,
                    "rivi": line,
                    "pvm": date(2024, 1, 1) + timedelta(order // 4),
                    "ostaja": f"yritys {chr(97 + buyer)}",
                    "postinumero": 20100 + 1370 * (buyer % 13),
                    "ikä": 21 + 2 * buyer,
                    "tuote": GOODS[good],
                    "hinta": prices[good],
                    "kpl": count,
                    "arvo": round(count * prices[good], 2),
                }
            )
    return pd.DataFrame(lines)


def discounted(rows):
    cuts = np.random.default_rng(3).choice([0.8, 0.9, 0.95], len(rows))
    return rows.assign(arvo=(rows.arvo * cuts).round(2))


@pytest.mark.parametrize("most", [pytest.param(2, marks=pytest.mark.slow), 12])
@pytest.mark.parametrize(
    "change",
    [
        lambda rows: rows,
        lambda rows: rows[rows.columns[::-1]],
        lambda rows: rows.drop(columns="hinta"),
        lambda rows: rows.drop(columns=["hinta", "arvo"]),
        lambda rows: rows.drop(columns=["tilaus", "rivi"]),
        lambda rows: rows.rename(columns={"arvo": "Sales"}),
        lambda rows: rows.rename(columns={"arvo": "Total"}).drop(columns="hinta"),
        lambda rows: rows.assign(
            hinta=(rows.hinta * 100).round().astype(int), arvo=(rows.arvo * 100).round()
        ),
        lambda rows: rows.assign(vero=(rows.arvo * 0.24).round(2), kanta=24),
        lambda rows: rows.assign(ostaja=rows["ikä"] * 7 + 50_000).drop(columns="ikä"),
        lambda rows: discounted(rows).rename(columns={"arvo": "Amount"}),
    ],
)
def test_when_order_lines_are_in_any_language_then_the_product_and_quantity_are_found(start, change, most):
    rows = order_lines(most=most)
    job, notes = start({"s.csv": change(rows)})
    assert (job.data.keys, job.data.target) == (["tuote"], "kpl")
    assert f"{rows.kpl.sum():,} in all" in notes


def test_when_goods_are_weighed_at_whole_prices_then_the_weight_is_the_quantity(start):
    rows = order_lines(prices=(90, 140, 35, 60, 210))
    rows["kpl"] = np.random.default_rng(0).uniform(0.2, 3, len(rows)).round(3)
    assert start({"s.csv": rows.assign(arvo=(rows.kpl * rows.hinta).round(2))})[0].data.target == "kpl"


def test_when_units_are_cases_times_their_size_then_they_are_not_taken_for_money(start):
    rows = order_lines(prices=(6, 12, 24, 6, 10)).rename(columns={"arvo": "Units"})
    assert start({"s.csv": rows})[0].data.target == "Units"


def test_when_the_only_numbers_describe_the_customer_then_rows_are_counted(start):
    job, _ = start({"s.csv": order_lines().drop(columns=["hinta", "kpl", "arvo"])})
    assert (job.data.keys, job.data.format.layout) == (["tuote"], "row_per_unit")


def test_when_one_product_has_a_quantity_a_price_and_an_amount_then_they_are_not_three_products(start):
    rows = order_lines().drop_duplicates("pvm")[["pvm", "arvo", "hinta", "kpl"]]
    job, _ = start({"s.csv": rows})
    assert (job.data.format.layout, job.data.target) == ("single_series", "kpl")


def test_when_headings_are_run_together_then_their_words_are_read(start):
    rows = order_lines().drop_duplicates(["pvm", "tuote"])[["tilaus", "pvm", "tuote", "ostaja", "kpl"]]
    rows.columns = ["INVOICENO", "INVOICEDATE", "ITEMCODE", "CLIENTNAME", "QTYSHIPPED"]
    data = start({"s.csv": rows})[0].data
    assert (data.keys, data.target, data.observed) == (["ITEMCODE"], "QTYSHIPPED", [])


@pytest.mark.parametrize("daily", [False, True])
@pytest.mark.parametrize(
    ("name", "code"), [("Product", "Offer ID"), ("tuote", "tunnus"), ("Item", "Item no")]
)
def test_when_a_name_changes_and_a_code_does_not_then_the_code_is_the_key(start, name, code, daily):
    rows = order_lines()[["pvm", "tuote", "kpl"]]
    rows = rows.groupby(["pvm", "tuote"], as_index=False).sum() if daily else rows
    rows[code] = rows.tuote.map({good: f"A-{n}7" for n, good in enumerate(GOODS)})
    rows.loc[(rows.tuote == "ohra") & (rows.pvm > date(2024, 3, 1)), "tuote"] = "luomuohra"
    assert start({"s.csv": rows.rename(columns={"tuote": name})})[0].data.keys == [code]


def test_when_the_user_chooses_a_name_that_changes_then_it_is_kept_with_a_warning(start):
    rows = order_lines()[["pvm", "tuote", "kpl"]].assign(sku=lambda rows: rows.tuote.str.upper())
    rows.loc[(rows.tuote == "ohra") & (rows.pvm > date(2024, 2, 1)), "tuote"] = "luomuohra"
    job, notes = start({"s.csv": rows}, keys=["tuote"])
    assert job.data.keys == ["tuote"] and "'tuote' changes over time for the same 'sku'" in notes


def test_when_products_share_a_code_at_the_same_time_then_they_stay_apart(start):
    rows = order_lines()[["pvm", "tuote", "kpl"]].assign(ryhmä=lambda rows: 410 + (rows.tuote < "o"))
    assert start({"s.csv": rows})[0].data.keys == ["tuote"]


def pivot():
    values = np.random.default_rng(0).poisson([[40], [9], [120], [65], [22]], (5, 24))
    return pd.DataFrame(values, GOODS, MONTHS.strftime("%Y-%m"))


def with_totals(rows, form):
    def total(label, part):
        return part.sum().to_frame(label).T

    groups = [("leipä", rows[:2]), ("puuro", rows[2:3]), ("muut", rows[3:])]
    return pd.concat(
        {
            "last": [rows, total("Kaikki", rows)],
            "first": [total("Σ", rows), rows],
            "sorted": [rows[:2], total("koko ketju", rows), rows[2:]],
            "above": [
                *(p for label, part in groups for p in (total(label, part), part)),
                total("Kaikki", rows),
            ],
            "below": [*(p for label, part in groups for p in (part, total(f"{label} yht.", part)))],
        }[form]
    )


@pytest.mark.parametrize("layout", ["wide", "long", pytest.param("by_column", marks=pytest.mark.slow)])
@pytest.mark.parametrize("form", ["last", "first", "sorted", "above", "below"])
def test_when_a_series_is_the_sum_of_others_then_it_is_left_out(start, ingested, form, layout):
    rows = with_totals(pivot(), form).rename_axis(index="Riviotsikot", columns="kk")
    saved = {
        "wide": rows.assign(yht=rows.sum(axis=1)).reset_index(),
        "long": rows.stack().reset_index(name="kpl"),
        "by_column": rows.T.reset_index(),
    }
    job, notes = start({"s.csv": saved[layout]})
    dataset = ingested(job)
    assert (dataset.series, list(dataset.period_sales)) == (5, pivot().sum().tolist())
    assert "sum" in notes and not job.data.static


def test_when_totals_were_rounded_apart_from_their_rows_then_they_are_still_found(start, ingested):
    exact = pivot() * np.random.default_rng(1).uniform(1, 2, (5, 24))
    rows = with_totals(exact, "above").round(1).rename_axis("Row Labels").reset_index()
    assert ingested(start({"s.csv": rows})[0]).series == 5


@pytest.mark.parametrize("measures", [["arvo", "kpl"], ["Units", "Visits"]])
def test_when_each_month_has_several_columns_then_the_quantity_is_the_target(start, total, measures):
    parts = {"arvo": pivot() * 2.45, "kpl": pivot(), "Units": pivot(), "Visits": pivot() // 2}
    rows = pd.concat({name: parts[name] for name in measures}, axis=1).swaplevel(axis=1).sort_index(axis=1)
    job, _ = start({"s.csv": rows.rename_axis("tuote").to_csv()})
    assert job.data.keys == ["tuote"] and total(job) == pivot().sum().sum()


def test_when_years_are_above_months_in_a_spreadsheets_pivot_then_they_are_its_dates(start, ingested):
    lines = [
        ["Sum of Qty", "Column Labels", *[""] * 26],
        [
            "",
            *(cell for year in ("2022", "2023") for cell in (year, *[""] * 11, f"{year} Total")),
            "Grand Total",
        ],
        ["Row Labels", *[*MONTHS[:12].strftime("%b"), ""] * 2, ""],
    ]
    for label, row in pd.concat([pivot(), pivot().sum().to_frame("Grand Total").T]).iterrows():
        lines.append([label, *row[:12], row[:12].sum(), *row[12:], row[12:].sum(), row.sum()])
    job, _ = start({"s.csv": "".join(",".join(map(str, line)) + "\n" for line in lines)})
    dataset = ingested(job)
    assert (job.data.keys, job.data.static, dataset.series) == (["Row Labels"], [], 5)
    assert (dataset.timeline.start, list(dataset.period_sales)) == (date(2022, 1, 1), pivot().sum().tolist())


@pytest.mark.parametrize(
    "save",
    [
        lambda rows: rows.to_csv(),
        lambda rows: rows.set_axis([MONTHS.year, MONTHS.month], axis=1).to_csv(),
        lambda rows: (
            rows.set_axis([MONTHS.year, MONTHS.month], axis=1)
            .rename_axis(index="item", columns=["year", "month"])
            .to_csv()
        ),
        lambda rows: (
            pd.concat({"units": rows}, axis=1).rename_axis(index="item", columns=[None, "date"]).to_csv()
        ),
    ],
)
def test_when_pandas_saved_a_pivot_then_its_rows_are_the_series(start, ingested, save):
    dataset = ingested(start({"s.csv": save(pivot())})[0])
    assert (dataset.series, list(dataset.period_sales)) == (5, pivot().sum().tolist())


@pytest.mark.parametrize(
    ("header", "target"),
    [
        ("Date,Item,Sold,\n,,Value,Units\n", "Sold Units"),
        ("Date,Item,Value,Quantity\n,,EUR,pcs\n", "Quantity pcs"),
        (",,Sold,\nDate,Item,Value,Units\n", "Units"),
    ],
)
def test_when_long_sales_have_two_rows_of_headings_then_they_are_joined(start, total, header, target):
    rows = order_lines()[["pvm", "tuote", "arvo", "kpl"]]
    job, _ = start({"s.csv": header + rows.to_csv(header=False, index=False)})
    assert (job.data.keys, job.data.target, total(job)) == (["Item"], target, rows.kpl.sum())


def test_when_a_pivot_has_one_row_and_its_total_then_it_counts_once(start, total):
    rows = pd.concat([pivot()[:1], pivot()[:1].set_axis(["Grand Total"])]).rename_axis("Row Labels")
    assert total(start({"s.csv": rows.to_csv()})[0]) == pivot()[:1].sum().sum()


@pytest.mark.parametrize(("columns", "margins"), [(["item"], True), (["store", "item"], False)])
def test_when_pandas_saved_a_pivot_with_a_row_for_each_month_then_it_is_read(start, total, columns, margins):
    long = (
        pivot().rename_axis(index="item", columns="month").stack().reset_index(name="n").assign(store="Quay")
    )
    rows = long.pivot_table("n", "month", columns, "sum", margins=margins)
    assert total(start({"s.csv": rows.to_csv()})[0]) == long.n.sum()


def test_when_stores_are_above_products_then_each_pair_is_a_series(start, ingested):
    rows = ",North,,South,\nMonth,tea,jam,tea,jam\n" + pivot()[:4].T.to_csv(header=False)
    assert "'South tea' " in start({"s.csv": rows})[1]
