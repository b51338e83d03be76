"""Overrides, against the same run without them and a calculation in pandas."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from rayforecast import Job, JobError, scenario
from rayforecast.cli.summary import show_summary
from rayforecast.pipeline import commands
from tests.support.runs import publish, sales_table

FIRST = pd.Timestamp("2024-03-11")
"""The first day of the horizon, a Monday."""
BAND, ROW = ["p10", "p50", "p90"], ["store", "item", "date"]
SETTINGS = {"aggregates": [[], ["store"], ["aisle"]], "lead_times": [1, 3, 7], "rollups": ["week", "month"]}


def day(step):
    return FIRST + pd.Timedelta(days=step)


class Chain:
    """Two stores and six items, of which `dead` has never sold and `slow` seldom does."""

    def __init__(self, folder):
        sales = sales_table(["a", "b", "c", "d", "dead", "slow"])
        sales.loc[sales.item == "dead", "units"] = 0
        slow = sales.item == "slow"
        sales.loc[slow, "units"] = np.random.default_rng(0).poisson(0.2, slow.sum())
        self.folder, self.sales = folder, sales.assign(aisle=np.where(sales.item < "c", "x", "y"))
        self.trained = self.night(None, commands.run)
        self.plain = self.night(None)

    def night(self, overrides, command=commands.predict, **settings):
        overrides = pd.DataFrame(overrides) if isinstance(overrides, list) else overrides
        settings = SETTINGS | {"overrides": overrides} | settings
        return publish(self.sales, self.folder, {"static": ["aisle"]}, command, force=False, **settings)


@pytest.fixture(scope="module")
def chain(tmp_path_factory):
    return Chain(tmp_path_factory.mktemp("overrides"))


def random_overrides(seed):
    random, rows = np.random.default_rng(seed), []
    for _ in range(random.integers(3, 9)):
        first, last = sorted(random.integers(0, 7, 2).tolist())
        choosers = {"store": ["1", "2"], "item": ["a", "b", "c", "d", "slow"], "aisle": ["x", "y"]}
        row = {name: random.choice(values) for name, values in choosers.items() if random.random() < 0.5}
        row.pop("aisle" if "item" in row else "", None)
        kind, amounts = [("units", [0, 3, 900]), ("add", [-5000, -4, 900]), ("percent", [-100, -30, 250])][
            random.integers(3)
        ]
        rows.append(row | {"start": day(first), "end": day(last), kind: random.choice(amounts)})
    return rows


def by_hand(plain, rows):
    """Each row works on the forecast without overrides, and writes over the rows before it."""
    table = plain.assign(store=plain.store.astype(str), aisle=np.where(plain.item < "c", "x", "y"))
    mean, touched = table["mean"].astype(float), pd.Series(False, table.index)
    for row in rows:
        chosen = table.date.between(row["start"], row["end"])
        for name in {"store", "item", "aisle"} & set(row):
            chosen &= table[name] == row[name]
        own = table["mean"][chosen].astype(float)
        total = row.get("units", own.sum() * (1 + row.get("percent", 0) / 100) + row.get("add", 0))
        mean[chosen], touched = own * max(total, 0) / own.sum(), touched | chosen
    return mean, touched


@pytest.mark.parametrize(
    "seed", [0, 1, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(2, 8))]
)
def test_when_any_overrides_are_given_then_all_adds_up_and_nothing_else_moves(chain, seed):
    rows = random_overrides(seed)
    run, plain = chain.night(rows), chain.plain.forecasts()
    found, (mean, touched) = run.forecasts(), by_hand(plain, rows)
    np.testing.assert_allclose(found["mean"], mean, rtol=1e-5, atol=1e-4)
    np.testing.assert_array_equal(found.unadjusted, plain["mean"])
    pd.testing.assert_frame_equal(found[~touched].drop(columns="unadjusted"), plain[~touched])
    assert (found.loc[found["mean"] == 0, BAND] == 0).all(axis=None)
    assert (found[BAND] % 1 == 0).all(axis=None)
    found["aisle"], tables = np.where(found.item < "c", "x", "y"), [found, run.lead_times()]
    for level in SETTINGS["aggregates"]:
        tables.append(nodes := run.aggregates(level))
        sums = found.groupby([*level, "date"])
        np.testing.assert_allclose(nodes["mean"], sums["mean"].sum(), rtol=1e-4, atol=1e-3)
        assert (nodes.p90.to_numpy() >= sums.p90.max().to_numpy()).all()
    for table in tables:
        assert (np.diff(table[BAND], prepend=0) >= 0).all()
    running = found.assign(running=found.groupby(["store", "item"])["mean"].cumsum())
    both = run.lead_times().merge(running[[*ROW, "running"]], on=ROW)
    np.testing.assert_allclose(both["mean"], both.running, rtol=1e-5)
    for level in (None, ["store"]):
        weeks, months = (run.rollup(name, level) for name in SETTINGS["rollups"])
        sums = found.groupby(level or ["store", "item"])["mean"].sum().to_numpy()
        np.testing.assert_allclose(
            [weeks["mean"], months["mean"] - months.actual], [sums, sums], rtol=1e-4, atol=1e-3
        )
        assert (np.diff([weeks[BAND], months[BAND]], prepend=0) >= 0).all()
    listed = run.overrides()
    assert (len(listed), listed.rows.sum()) == (len(rows), touched.sum())
    assert listed["mean"].sum() == pytest.approx(mean[touched].sum(), rel=1e-5)
    assert run.manifest["second_opinion"] == chain.plain.manifest["second_opinion"]


def test_when_a_known_order_is_added_then_every_band_shifts_and_none_widens(chain):
    run = chain.night([{"store": 1, "item": "a", "date": day(1), "add": 900}])
    for read, moved in [
        (lambda run: run.forecasts({"store": 1, "item": "a"}), [0, 1, 0, 0, 0, 0, 0]),
        (lambda run: run.lead_times({"store": 1, "item": "a"}), [0, 1, 1]),
        (lambda run: run.rollup("week", keys={"store": 1, "item": "a"}), [1]),
        (lambda run: run.rollup("week", []), [1]),
        (lambda run: run.aggregates([]), [0, 1, 0, 0, 0, 0, 0]),
    ]:
        gap = (read(run)[["mean", *BAND]] - read(chain.plain)[["mean", *BAND]]).to_numpy()
        np.testing.assert_allclose(gap, np.outer(moved, [900] * 4), atol=1e-2)


@pytest.mark.parametrize("item", ["dead", "slow"])
def test_when_a_series_forecasts_next_to_nothing_then_units_get_a_band_about_them(chain, item):
    run = chain.night([{"store": 1, "item": item, "start": day(0), "end": day(1), "units": 400}])
    rows = run.forecasts({"store": 1, "item": item})[:2]
    assert rows["mean"].sum() == pytest.approx(400)
    assert (rows.p10 / rows["mean"]).between(0.5, 0.8).all()
    assert (rows.p90 / rows["mean"]).between(1.2, 1.6).all()


def test_when_a_steady_seller_is_raised_by_a_percentage_then_so_is_its_band(chain):
    keys = {"store": 2, "item": "d"}
    found, plain = chain.night([keys | {"percent": "+100%"}]).forecasts(keys), chain.plain.forecasts(keys)
    np.testing.assert_allclose(found[["mean", *BAND]], 2 * plain[["mean", *BAND]], atol=1)


def test_when_dates_lie_partly_outside_the_horizon_then_it_gets_their_share_of_the_units(chain):
    rows = [
        {"item": "a", "start": day(-7), "end": day(6), "units": 200},
        {"item": "b", "start": day(0), "end": day(27), "add": 400},
        {"item": "c", "start": day(-3), "end": day(3), "units": 700},
        {"item": "gone", "date": day(-1), "units": 5},
        {"item": "d", "date": day(7), "units": 5},
    ]
    run = chain.night(rows)
    listed, lately = run.overrides(), chain.sales[chain.sales.date >= day(-56)]
    share = lately.units[lately.date.dt.day_of_week < 4].sum() / lately.units.sum()
    np.testing.assert_allclose(listed["mean"][:3], [100, listed.unadjusted[1] + 100, 700 * share], rtol=1e-5)
    assert list(listed.status) == ["applied"] * 3 + ["passed", "beyond the horizon"]
    assert run.manifest["overrides"]["left_out"] == []


TYPOS = {
    "1,a,2024-03-12,12o,,": "'units' is '12o'",
    "1,a,2024-13-45,5,,": "'date' is '2024-13-45'",
    "1,a,tomorrow,5,,": "'date' is 'tomorrow'",
    "1,a,03/04/2024,5,,": "'date' is '03/04/2024'",
    "1,z,2024-03-12,5,,": "no series has store '1' and item 'z'",
    "1,a,2024-03-12,5,,10": "more than one",
    "1,a,2024-03-12,,,": "none of",
    "1,a,2024-03-12,-5,,": "below 0",
    "1,a,2024-03-12,,10%,": "no percentage",
    "1,a,2024-03-12,,,-101": "below -100",
    "1,a,2024-03-12,1e40,,": "too large",
}


def test_when_rows_have_typos_then_the_rest_are_published_and_the_summary_says_so_first(
    chain, tmp_path, capsys
):
    lines = ["store,item,date,units,add,percent", *TYPOS, "2,b,2024-03-12,40,,", "2,b,2024-03-13,,,-50%"]
    (tmp_path / "a.csv").write_text("\n".join([*lines, "1,a,2024-03-12,5,,,rain,cold"]))
    (tmp_path / "b.csv").write_text("stroe,percent\n1,50\n")
    (tmp_path / "c.csv").write_text("aisle;from;to;percent\ny;13.03.2024;13.03.2024;12,5\n")
    run = chain.night(str(tmp_path))
    listed, found = run.overrides(), run.forecasts()
    for row, fault in enumerate(TYPOS.values()):
        assert (listed.status[row], listed.source[row]) == ("left out", f"{tmp_path}/a.csv, row {row + 2}")
        assert fault in listed.note[row]
    assert list(listed.status[-3:]) == ["applied"] * 3
    np.testing.assert_allclose(listed["mean"][-3:], [40, *(listed.unadjusted[-2:] * [0.5, 1.125])], rtol=1e-6)
    assert (found["mean"] != found.unadjusted)[found.date != day(2)].sum() == 1
    show_summary(str(chain.folder), run.id, run.manifest, "latest")
    said = capsys.readouterr().out.splitlines()
    assert said[0].startswith("Published without a file of overrides.") and "'stroe'" in said[0]
    assert "row 15 is left out as a row with too many" in run.manifest["overrides"]["left_out"][-1]
    assert said[1].startswith(f"Published without the override in {tmp_path}/a.csv, row 2:")


@pytest.mark.slow
def test_when_the_overrides_change_then_a_new_run_follows_and_otherwise_none(chain, tmp_path):
    empty = chain.night(str(tmp_path))
    assert (empty.manifest["overrides"]["left_out"], len(empty.overrides())) == ([], 0)
    assert chain.night(str(tmp_path)).id == empty.id
    (tmp_path / "new.csv").write_text("percent\n10\n")
    found = chain.night(str(tmp_path))
    assert found.forecasts()["mean"].sum() == pytest.approx(1.1 * empty.forecasts()["mean"].sum())
    assert found.manifest["warnings"] == chain.plain.manifest["warnings"]
    assert "No data files" in chain.night(str(tmp_path / "lost.csv")).manifest["warnings"][0]


def test_when_an_override_is_a_hundredfold_rise_then_it_is_published_with_a_warning(chain):
    run = chain.night([{"percent": 9900}, {"item": "dead", "percent": 20}, {"item": "a", "percent": 20}])
    slip, idle, *others = run.manifest["warnings"]
    assert "row 1" in slip and "looks like a slip" in slip
    assert "row 2" in idle and "changes nothing" in idle
    assert others == chain.plain.manifest["warnings"]
    assert run.manifest["totals"] == chain.plain.manifest["totals"]


def test_when_a_column_is_named_as_one_of_the_overrides_then_the_job_is_refused():
    data = {"sales": "s.csv", "date": "date", "keys": ["isbn"], "target": "units", "static": ["author"]}
    with pytest.raises(JobError, match="a column 'author' of their own"):
        Job(data=data, horizon=7, output="out", overrides="o.csv")


@pytest.mark.slow
def test_when_nights_pass_then_overrides_are_scored_and_nothing_has_learnt_from_them(tmp_path, capsys):
    sales = sales_table(["a", "b"], periods=76)
    sales.loc[(sales.item == "a") & (sales.store == 1) & (sales.date == day(2)), "units"] += 900
    rows = pd.DataFrame(
        [
            {
                "store": 1,
                "item": "a",
                "start": day(0),
                "end": day(3),
                "add": 900,
                "author": "ana",
                "reason": "order",
            },
            {"item": "b", "start": day(1), "end": day(20), "percent": 200, "author": "bo", "reason": "hunch"},
            {"item": "a", "date": day(4), "units": 0, "author": "bo"},
        ]
    )
    late = pd.concat([pd.DataFrame([{"date": day(-365), "percent": 5}]), rows[1:]])
    published = []
    for command, step, table in [
        (commands.run, -1, rows),
        (commands.predict, 1, rows),
        (commands.predict, 5, late),
    ]:
        settings = {"cutoff": day(step).date(), "models": ["ets", "croston"], "publish": {"keep_runs": 1}}
        run = publish(sales, tmp_path / "with", command=command, overrides=table, **settings)
        plain = publish(sales, tmp_path / "without", command=command, **settings)
        published.append(run.forecasts())
        np.testing.assert_array_equal(published[-1].unadjusted, plain.forecasts()["mean"])
        learnt = (Path(each.path, "models", "ensemble.json").read_text() for each in (run, plain))
        assert len(set(learnt)) == 1
    last = pd.concat(published).drop_duplicates(ROW, keep="last").merge(sales, on=ROW)
    chosen = [
        last.query("store == 1 and item == 'a'")[lambda rows: rows.date <= day(3)],
        last.query("item == 'b'")[lambda rows: rows.date >= day(1)],
        last.query("item == 'a'")[lambda rows: rows.date == day(4)],
    ]
    sums = np.array([[len(each), *each[["units", "unadjusted", "mean"]].sum()] for each in chosen])
    scores = run.override_scores()
    np.testing.assert_allclose(scores[["rows", "actual", "unadjusted", "mean"]], sums, rtol=1e-5)
    authors = run.override_scores("author")
    assert authors[["author", "overrides", "helped"]].to_numpy().tolist() == [["bo", 2, 0], ["ana", 1, 1]]
    assert authors.error[0] == pytest.approx(np.abs(sums[1:, 3] - sums[1:, 1]).sum(), rel=1e-5)
    assert "row 1: it is new, and its dates have passed" in "".join(run.manifest["warnings"])
    show_summary(str(tmp_path), run.id, run.manifest, "latest")
    assert "<td>hunch</td><td>1</td><td>0</td>" in Path(run.path, "report.html").read_text()
    assert "order: 1 of 1 helped" in capsys.readouterr().out


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The total of")
def test_when_a_scenario_cuts_prices_then_units_hold_and_an_added_order_does_not_grow(tmp_path):
    sales = sales_table(["a", "b"], periods=77)
    sales["price"] = np.where(
        (np.random.default_rng(1).random(len(sales)) < 0.3) & (sales.date < FIRST), 1.0, 2.0
    )
    sales["units"] = (sales.units * np.where(sales.price < 2, 2, 1)).where(sales.date < FIRST)
    rows = [
        {"date": day(step), kind: size}
        for step, (kind, size) in enumerate([("units", 80), ("add", 900), ("percent", 50)])
    ]
    data, found = {"known": ["price"], "price": "price"}, []
    for name, overrides in {"with": pd.DataFrame(rows), "without": None}.items():
        run = publish(sales, tmp_path / name, data, overrides=overrides, explain=["price"])
        np.testing.assert_allclose(run.drivers().iloc[:, 3:].sum(axis=1), run.forecasts()["mean"], rtol=1e-5)
        job = Job(data=run.manifest["job"]["data"], horizon=7, output=str(tmp_path / name))
        table = scenario(job, pd.DataFrame({"price": [1.0]}), name="cut", quiet=True)
        np.testing.assert_array_equal(table.baseline, run.forecasts()["mean"])
        found.append(table.groupby("date")["mean"].sum().to_numpy())
    assert found[1][0] > 1.3 * table.baseline[table.date == FIRST].sum()
    np.testing.assert_allclose(found[0], [80, found[1][1] + 900, 1.5 * found[1][2], *found[1][3:]], rtol=1e-4)


@pytest.mark.slow
def test_when_units_span_shards_then_they_are_shared_over_all_of_them(tmp_path, monkeypatch):
    monkeypatch.setattr("rayforecast.data.ingest.series.layout.SHARD_SERIES", 2)
    rows = pd.DataFrame([{"item": "a", "start": day(0), "end": day(6), "units": 5000}])
    run = publish(sales_table(["a", "b"], (1, 2, 3)), tmp_path, overrides=rows, aggregates=[["item"]])
    found = run.forecasts({"item": "a"})
    np.testing.assert_allclose(found["mean"], 5000 * found.unadjusted / found.unadjusted.sum(), rtol=1e-5)
    assert run.aggregates(["item"], {"item": "a"})["mean"].sum() == pytest.approx(5000)
