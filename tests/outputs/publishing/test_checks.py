import time
from datetime import date

import numpy as np
import pytest

from rayforecast.job.operations import PublishSpec
from rayforecast.outputs.publishing.checks import failed_checks
from rayforecast.panel.dataset import Dataset
from rayforecast.panel.timeline import Timeline

WEEK = np.array([0.8, 0.8, 0.9, 1.0, 1.2, 1.6, 0.7])
HORIZON = 14


def history(periods=490, seed=0):
    """The sales and the rows of each day, for a steady chain of 1,000 series."""
    random = np.random.default_rng(seed)
    sales = 5000 * np.resize(WEEK, periods) * random.normal(1, 0.05, periods)
    return sales, random.binomial(1000, 0.8, periods).astype(float)


def dataset(sales, rows, frequency="day", series=1000):
    return Dataset(
        folder="",
        shard_sizes=[series],
        timeline=Timeline(frequency, date(2023, 1, 1), len(sales), HORIZON),
        key_types={},
        label_columns=[],
        whole_numbers=True,
        period_sales=list(sales),
        period_series=[int(count) for count in rows],
        counts={},
        warnings=[],
    )


def failed(data, level=5000.0, previous=None, age_hours=0, **spec):
    """The keys of the checks that fail, for a flat forecast."""
    written = time.time() - 3600 * age_hours
    messages = failed_checks(PublishSpec(**spec), data, written, [level] * HORIZON, previous)
    return [message.split("(publish.")[1].split()[0] for message in messages]


def manifest(data, level=5000.0):
    dates = [str(day) for day in data.timeline.future()]
    return {
        "run": "before",
        "cutoff": str(data.timeline.cutoff),
        "counts": {"series": data.series},
        "totals": {"dates": dates, "mean": [level] * HORIZON},
    }


@pytest.mark.parametrize("seed", range(3))
def test_when_a_chain_is_steady_then_every_night_passes_from_its_first(seed):
    sales, rows = history(120, seed)
    previous = None
    for length in range(1, 121):
        data = dataset(sales[:length], rows[:length])
        assert failed(data, previous=previous) == []
        previous = manifest(data)


def test_when_the_input_is_old_then_it_fails_only_if_an_age_is_set():
    data = dataset(*history())
    assert failed(data, age_hours=40) == []
    assert failed(data, age_hours=20, max_input_age_hours=30) == []
    assert failed(data, age_hours=40, max_input_age_hours=30) == ["max_input_age_hours"]


@pytest.mark.parametrize(("sales_share", "row_share"), [(0.4, 0.4), (0.4, 1), (0.02, 0.02)])
def test_when_the_last_day_is_partly_loaded_then_it_fails_unless_turned_off(sales_share, row_share):
    sales, rows = history()
    sales[-1] *= sales_share
    rows[-1] *= row_share
    assert failed(dataset(sales, rows)) == ["min_last_period"]
    assert failed(dataset(sales, rows), min_last_period=None) == []


@pytest.mark.parametrize("frequency", ["week", "month"])
def test_when_the_last_week_or_month_has_only_begun_then_it_fails(frequency):
    sales, rows = np.random.default_rng(0).normal(5000, 100, 40), np.full(40, 900)
    assert failed(dataset(sales, rows, frequency)) == []
    sales[-1] *= 0.3
    assert failed(dataset(sales, rows, frequency)) == ["min_last_period"]


def test_when_the_same_day_was_as_quiet_a_year_ago_then_it_is_a_holiday():
    sales, rows = history()
    sales[[-1, -366]] *= 0.4
    assert failed(dataset(sales, rows)) == []


def test_when_a_closed_day_has_its_rows_or_a_precedent_then_it_passes():
    sales, rows = history()
    sales[-1] = 0
    assert failed(dataset(sales, rows)) == []
    rows[[-1, -100]] = sales[-100] = 1
    assert failed(dataset(sales, rows)) == []


def test_when_a_peak_ends_then_the_first_ordinary_day_passes():
    sales, rows = history()
    sales[-29:-1] *= 2.2
    assert failed(dataset(sales, rows), level=8000) == []


def test_when_series_have_left_the_input_then_it_fails_but_not_for_a_backfill():
    sales, rows = history()
    fewer = dataset(sales[:-1], rows[:-1], series=600)
    assert failed(fewer, previous=manifest(dataset(sales[:-2], rows[:-2]))) == ["max_missing_series"]
    assert failed(fewer, previous=manifest(dataset(sales, rows))) == []


def test_when_a_feed_stopped_days_ago_then_it_fails():
    sales, rows = history()
    rows[-5:] *= 0.5
    assert failed(dataset(sales, rows)) == ["max_missing_series"]


@pytest.mark.parametrize("level", [1500.0, 15000.0, float("nan")])
def test_when_the_total_is_far_from_recent_sales_then_it_fails(level):
    assert failed(dataset(*history()), level) == ["max_total_ratio"]


def test_when_all_history_changed_units_then_the_last_run_gives_it_away():
    sales, rows = history()
    previous = manifest(dataset(sales[:-1], rows[:-1]))
    assert failed(dataset(12 * sales, rows), 60000) == []
    assert failed(dataset(12 * sales, rows), 60000, previous) == ["max_total_ratio"]


def test_when_a_shop_sells_a_handful_then_chance_never_fails_it():
    sales = np.random.default_rng(0).poisson(0.5, 200).astype(float)
    for length in range(1, 201):
        assert failed(dataset(sales[:length], sales[:length] > 0, series=1), level=0.5) == []
