from dataclasses import dataclass, replace
from datetime import date

import numpy as np
import pyarrow as pa
import pytest

from rayforecast.forecasting.aggregates.stage import LevelFit, Levels, SeriesMeans, forecast_levels
from rayforecast.job.columns import level_name
from rayforecast.job.schema import Job
from rayforecast.panel.dataset import Dataset
from rayforecast.panel.panel import Covariate, Panel
from rayforecast.panel.timeline import Timeline
from rayforecast.platform.runtime.workers import InlineWorkers
from rayforecast.platform.storage.folder import Folder
from rayforecast.platform.storage.shards import shard_name, write_panel

SERIES, HORIZON = 24, 7
CROSSING = [[], ["state"], ["dept"], ["state", "store"], ["item"]]
LABELS = pa.table(
    {
        "store": [str(row // 6) for row in range(SERIES)],
        "item": [f"0{row % 6}" for row in range(SERIES)],
        "state": ["north" if row < 12 else "south" for row in range(SERIES)],
        "dept": [("food", "toys", None)[row % 3] for row in range(SERIES)],
    }
)


def shop(sales, frequency="day", start=date(2021, 1, 4), **known):
    timeline = Timeline(frequency, start, sales.shape[1], HORIZON)
    return Panel(timeline, LABELS, sales.astype(np.float32), known)


def calendar(values, labels=None):
    return Covariate(np.asarray(values, np.float32)[None], np.zeros(SERIES, np.int32), labels)


def back(panel, count):
    return [panel.timeline.length - HORIZON * step for step in range(count, -1, -1)]


def steady(origins, mean):
    return np.full((len(origins), SERIES, HORIZON), mean, np.float32)


@dataclass
class Result:
    levels: Levels
    run: Folder
    factors: np.ndarray
    rows: dict

    def table(self, name="total"):
        return (self.run / "aggregates" / name).read_table("part-00000.parquet").to_pandas()

    def scores(self, level="total"):
        scores = self.levels.scores().to_pandas()
        return scores[(scores.level == level) & scores.step.isna()]

    def overall(self, level="total"):
        return self.scores(level).query("origin.isna()").iloc[0]


@pytest.fixture
def reconcile(tmp_path_factory):
    def run(panel, origins, means, aggregates=([],), shards=1, fit=None, direct=True, **options):
        folder = Folder(str(tmp_path_factory.mktemp("levels")))
        parts = np.array_split(np.arange(SERIES), shards)
        for shard, rows in enumerate(parts):
            write_panel(folder / "shards", shard_name(shard), panel.take(rows))
        dataset = Dataset(
            folder=(folder / "shards").uri,
            shard_sizes=[len(rows) for rows in parts],
            timeline=panel.timeline,
            key_types={"store": "int64", "item": "string"},
            label_columns=["state", "dept"],
            whole_numbers=not (panel.sales % 1 > 0).any(),
            period_sales=[],
            period_series=[],
            counts={},
            warnings=[],
        )
        data = {
            "sales": "s",
            "date": "day",
            "keys": ["store", "item"],
            "target": "y",
            "static": ["state", "dept"],
        }
        job = Job(data=data, horizon=HORIZON, output="out", aggregates=list(aggregates), **options)
        workers = InlineWorkers()
        levels = forecast_levels(
            job,
            dataset,
            folder / "scratch",
            workers,
            origins,
            lambda i: [SeriesMeans(each, {}) for each in means[:, parts[i]]],
            fit,
            direct,
        )
        levels = Levels.model_validate_json(levels.model_dump_json())
        rows = levels.publish(job, folder / "run", workers)
        return Result(
            levels,
            folder / "run",
            np.concatenate([levels.factors(i, origins[-1]) for i in dataset.shards]),
            rows,
        )

    return run


def untidy(seed, periods, frequency="day"):
    """Late starts, unknown periods, a department that never sells, prices with gaps and labelled days."""
    rng = np.random.default_rng(seed)
    sales = rng.poisson(rng.lognormal(1, 1.5, (SERIES, 1)), (SERIES, periods)).astype(float)
    sales[1::3] = 0
    sales[:, :-1][rng.random((SERIES, periods - 1)) < 0.05] = np.nan
    sales[np.arange(periods) < rng.choice([0, periods // 2, periods - 1], (SERIES, 1)) * (seed % 2)] = np.nan
    price = rng.uniform(1, 9, (SERIES, periods + HORIZON)).astype(np.float32)
    price[rng.random(price.shape) < 0.2] = np.nan
    event = calendar(rng.choice([0, 1, np.nan], periods + HORIZON, p=[0.1, 0.8, 0.1]), ("feast", "none"))
    return shop(sales, frequency, price=Covariate(price, np.arange(SERIES, dtype=np.int32)), event=event)


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize(
    ("seed", "periods", "frequency", "backtests"),
    [
        (0, 1, "day", 0),
        (1, 3, "month", 0),
        (2, 16, "day", 2),
        (3, 90, "day", 3),
        (4, 60, "week", 1),
        (5, 40, "month", 2),
    ],
)
def test_when_levels_cross_and_span_shards_then_every_mean_is_the_sum_of_its_series(
    reconcile, seed, periods, frequency, backtests
):
    panel = untidy(seed, periods, frequency)
    origins = back(panel, backtests)
    means = np.random.default_rng(seed).lognormal(1, 1, (len(origins), SERIES, HORIZON)).astype(np.float32)
    means[:, 1::3] = 0
    result = reconcile(panel, origins, means, CROSSING, shards=1 + seed)
    assert (result.factors > 0).all() and np.isfinite(result.factors).all()
    assert periods < 30 or not np.allclose(result.factors, 1)
    series = LABELS.take(np.repeat(np.arange(SERIES), HORIZON)).to_pandas().astype({"store": "int64"})
    series = series.assign(
        step=np.tile(np.arange(HORIZON) + 1, SERIES), sum=(means[-1] * result.factors).ravel()
    )
    for columns in CROSSING:
        table = result.table(level_name(columns))
        assert list(table) == [*columns, "day", "step", "mean", "p10", "p50", "p90", "model"]
        sums = series.groupby([*columns, "step"], dropna=False)["sum"].sum().reset_index()
        joined = table.merge(sums, how="outer", validate="1:1")
        assert len(joined) == result.rows[level_name(columns)]
        np.testing.assert_allclose(joined["mean"], joined["sum"], rtol=1e-5)
        assert ((table.p10 >= 0) & (table.p10 <= table.p50) & (table.p50 <= table.p90)).all()
        assert np.isfinite(table.p90).all()
    np.testing.assert_allclose(result.levels.total, result.table()["mean"], rtol=1e-6)


def test_when_the_series_are_sharded_differently_then_the_factors_are_the_same(reconcile):
    panel = untidy(1, 80)
    origins = back(panel, 2)
    one, many = (reconcile(panel, origins, steady(origins, 5), CROSSING, shards) for shards in (1, 5))
    np.testing.assert_allclose(one.factors, many.factors, rtol=1e-3)


def test_when_reconciliation_is_bottom_up_then_the_series_are_left_alone(reconcile):
    panel = shop(np.random.default_rng(0).poisson(10, (SERIES, 100)))
    origins = back(panel, 2)
    result = reconcile(panel, origins, steady(origins, 13), CROSSING, direct=False)
    assert (result.factors == 1).all()
    assert result.levels.total == [13 * SERIES] * HORIZON


def test_when_every_series_is_too_high_then_the_backtest_corrects_the_total(reconcile):
    panel = shop(np.random.default_rng(0).poisson(10, (SERIES, 200)))
    origins = back(panel, 6)
    result = reconcile(panel, origins, steady(origins, 13))
    assert np.mean(result.levels.total) == pytest.approx(10 * SERIES, rel=0.05)
    # The first origin has no earlier one to learn from, and its score must show that.
    assert result.scores().dropna(subset="origin").bias.iloc[0] > 0.1


def test_when_the_series_know_what_history_cannot_then_they_keep_the_weight(reconcile):
    truth = np.random.default_rng(0).uniform(30, 70, 207)
    panel = shop(np.tile(truth[:200], (SERIES, 1)))
    origins = back(panel, 6)
    means = np.array(
        [np.tile(truth[origin : origin + HORIZON], (SERIES, 1)) for origin in origins], np.float32
    )
    np.testing.assert_allclose(reconcile(panel, origins, means).factors, 1, atol=0.01)


def test_when_one_state_is_too_high_and_the_other_too_low_then_both_are_corrected(reconcile):
    panel = shop(np.random.default_rng(0).poisson(20, (SERIES, 200)))
    origins = back(panel, 6)
    means = steady(origins, 1) * np.repeat([26, 14], 12)[:, None]
    states = reconcile(panel, origins, means, [["state"]]).table("state").groupby("state")["mean"].mean()
    np.testing.assert_allclose(states, 20 * 12, rtol=0.06)


@pytest.mark.parametrize("backtests", [0, 8])
@pytest.mark.parametrize("together", [True, False])
def test_when_series_move_together_or_not_then_the_band_is_the_totals_own(reconcile, together, backtests):
    noise = np.random.default_rng(1).normal(0, 10, (1 if together else SERIES, 500))
    panel = shop(np.broadcast_to(50 + noise, (SERIES, 500)))
    origins = back(panel, backtests)
    total = reconcile(panel, origins, steady(origins, 50)).table()
    deviation = 10 * (SERIES if together else SERIES**0.5)
    assert (total.p90 - total.p10).mean() == pytest.approx(2 * 1.2816 * deviation, rel=0.3)


def test_when_later_sales_change_then_earlier_origins_score_the_same(reconcile):
    panel = untidy(0, 150)
    origins = back(panel, 4)
    sales = panel.sales.copy()
    sales[0] = np.nan
    changed = sales * np.where(np.arange(150) < origins[2], 1, [0, 5, 3] * 50).astype(np.float32)
    sales[0, -1], changed[0, origins[1] + 2 :] = 1, 300
    changed[0, : origins[2]] = np.nan
    means = steady(origins, 5)
    means[:-1, 0] = 0
    before, after = (
        reconcile(replace(panel, sales=values), origins, means, CROSSING)
        .scores("state")
        .dropna(subset="origin")
        for values in (sales, changed)
    )
    for metric in ("rmse", "wql", "rmsse"):
        np.testing.assert_allclose(before[metric][:2], after[metric][:2], rtol=1e-5)
        assert not np.allclose(before[metric][2:], after[metric][2:], rtol=0.01)


def test_when_predict_reuses_the_fit_then_it_repeats_the_run_and_accepts_other_levels(reconcile):
    panel = untidy(0, 120)
    origins = back(panel, 3)
    run = reconcile(panel, origins, steady(origins, 3.5), CROSSING)
    again = reconcile(panel, origins[-1:], steady([0], 3.5), CROSSING, fit=run.levels.fit)
    np.testing.assert_allclose(again.factors, run.factors, rtol=1e-5)
    np.testing.assert_allclose(again.table("dept").p90, run.table("dept").p90, rtol=1e-5)
    assert len(again.levels.scores()) == 0
    other = reconcile(
        panel, origins[-1:], steady([0], 3.5), [["store"]], fit=run.levels.fit, quantiles=[0.025]
    )
    assert other.rows == {"store": 4 * HORIZON} and "p2_5" in other.table("store")
    assert (other.run / "aggregates").names() == ["store"]
    np.testing.assert_allclose(other.levels.total, run.levels.total, rtol=1e-5)


def test_when_levels_are_published_then_the_details_hold_history_and_forecast(reconcile):
    panel = shop(np.random.default_rng(0).poisson(10, (SERIES, 300)))
    result = reconcile(panel, [300], steady([0], 10), [["state"]], models=["ets"])
    details = (result.run / "details" / "levels").read_table("total.parquet").to_pandas()
    assert list(details) == ["date", "actual", "mean", "p10", "p50", "p90"]
    np.testing.assert_array_equal(details.actual.dropna(), panel.sales.sum(axis=0)[-182:])
    np.testing.assert_allclose(details["mean"].dropna(), result.levels.total, rtol=1e-6)
    assert details.date[181] == panel.timeline.cutoff
    assert set(result.table("state").model) == {"ets"}


def test_when_the_chain_is_closed_then_only_format_1_overrules_the_series(reconcile):
    days = np.arange("2021-01-04", "2022-09-12", dtype="datetime64[D]")
    closed = np.array(["2021-09-06", "2022-09-05"], days.dtype)
    holidays = np.isin(days, [*closed, np.datetime64("2021-10-11"), np.datetime64("2022-02-21")])
    rate = 20 * (~np.isin(days, closed) & (np.arange(len(days)) % 7 != 6))
    panel = shop(np.random.default_rng(0).poisson(rate[:-HORIZON], (SERIES, len(days) - HORIZON)))
    panel = replace(panel, known={"holiday": calendar(holidays)})
    total = reconcile(panel, back(panel, 0), steady([0], 20), fit=LevelFit()).table()
    assert (total.p90[[0, 6]] < 0.1 * 20 * SERIES).all()
    np.testing.assert_allclose(total["mean"][1:6], 20 * SERIES, rtol=0.05)
    np.testing.assert_allclose(reconcile(panel, back(panel, 0), steady([0], 20)).factors[:, [0, 6]], 1)


def test_when_some_series_move_the_total_then_they_take_its_correction(reconcile):
    random = np.random.default_rng(0)
    swings = np.where(np.arange(SERIES)[:, None] < 12, random.uniform(0.6, 1.4, 200), 1)
    panel = shop(random.poisson(200 * swings))
    factors = reconcile(panel, back(panel, 0), steady([0], 180)).factors
    assert factors[:12].mean() > 1.07
    assert factors[12:].mean() < 1.015


def test_when_corrections_hurt_the_series_then_they_fade_though_the_total_gains(reconcile):
    # One erratic series is far too low, and makes the total so. The many steady ones are right.
    random = np.random.default_rng(0)
    sales = random.poisson(50, (SERIES, 200)) * random.uniform(0.8, 1.2, 200)
    sales[0] *= 10 * random.lognormal(0, 0.5, 200)
    panel = shop(sales)
    origins = back(panel, 8)
    means = steady(origins, 50)
    means[:, 0] = 10
    result = reconcile(panel, origins, means)
    assert result.levels.earlier_fits[0].series.strength() == 1
    assert result.levels.fit.series.strength() < 0.3
    np.testing.assert_allclose(result.factors[1:], 1, atol=0.1)


def test_when_series_are_unknown_on_many_days_then_the_total_still_counts_them(reconcile):
    rng = np.random.default_rng(0)
    sales = np.where(rng.random((SERIES, 200)) < 0.25, np.nan, rng.poisson(20, (SERIES, 200)))
    origins = back(shop(sales), 4)
    result = reconcile(shop(sales), origins, steady(origins, 20))
    assert np.mean(result.levels.total) == pytest.approx(20 * SERIES, rel=0.03)
    assert abs(result.overall().bias) < 0.03


def test_when_nothing_ever_sold_then_every_level_is_zero(reconcile):
    panel = shop(np.zeros((SERIES, 60)))
    origins = back(panel, 2)
    result = reconcile(panel, origins, steady(origins, 0), CROSSING)
    assert not result.table("dept")[["mean", "p10", "p90"]].to_numpy().any()


def test_when_the_total_itself_is_intermittent_then_it_stays_near_the_series(reconcile):
    sales = np.zeros((SERIES, 300))
    sales[0] = np.random.default_rng(0).poisson(0.3, 300)
    result = reconcile(shop(sales), [300], steady([0], 0.3 / SERIES))
    np.testing.assert_allclose(result.levels.total, 0.3, rtol=0.1)
    assert (result.table().p10 < 0.1).all() and (result.table().p90 > 0.6).all()
