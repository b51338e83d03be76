"""The retail calendar on planted patterns: what it must find, and what it must leave alone."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from rayforecast.effects.calendar.adjustment import RetailCalendar
from rayforecast.effects.calendar.occurrences import Occurrences
from rayforecast.effects.calendar.trial import NAMES
from tests.support.chains import Chain
from tests.support.networks import data_spec


@pytest.mark.parametrize("rate", [0.05, 1, 300])
@pytest.mark.parametrize("frequency", ["day", "week", "month"])
def test_when_sales_are_only_noise_then_next_to_nothing_is_adjusted(frequency, rate):
    chain = Chain("2025-05-01", rate=rate, items=20, stores=3, frequency=frequency, horizon=12)
    found = chain.adjustment()
    # The level of a slow seller is itself known no better than this.
    allowed = max(0.1, 2 * (rate * chain.now) ** -0.5)
    assert (np.abs(found.ahead / found.lately - 1) > allowed).mean() < 0.03


@pytest.mark.parametrize(("rate", "years"), [(40, 3), (40, 2.1), (1.5, 3)])
def test_when_an_item_sells_only_in_summer_then_it_wakes_and_the_others_are_left_alone(rate, years):
    chain = Chain("2025-05-20", years, rate, items=3)
    chain.factor[0] = chain.dates.month.isin([6, 7])
    forecast, june = chain.forecast(), chain.truth[0] > 0
    assert forecast[0, june].mean() == pytest.approx(1, rel=0.3 if rate < 10 else 0.12)
    assert forecast[0, ~june].mean() < 0.25
    assert chain.adjustment().ahead[1:].mean(axis=1) == pytest.approx(1, abs=0.05)


def test_when_a_season_ends_then_so_does_the_forecast():
    chain = Chain("2025-07-20")
    chain.factor[0] = chain.dates.month.isin([6, 7])
    assert chain.forecast()[0] == pytest.approx(chain.truth[0], abs=0.2)


def test_when_one_store_of_many_sleeps_in_winter_then_its_slow_items_wake_with_it():
    chain = Chain("2025-03-31", rate=0.2, items=40, stores=4)
    chain.factor[chain.store == 0] = (chain.dates.month >= 4) & (chain.dates.month <= 9)
    forecast = chain.forecast()
    assert [forecast[chain.store == store].mean() for store in range(4)] == pytest.approx([1] * 4, rel=0.2)


@pytest.mark.parametrize(("frequency", "cutoff"), [("week", "2021-11-01"), ("month", "2021-10-01")])
def test_when_the_years_hold_a_week_53_then_a_peak_keeps_its_date(frequency, cutoff):
    chain = Chain(cutoff, 4, rate=200, frequency=frequency, horizon=12 if frequency == "week" else 4)
    chain.factor[0] = np.where((chain.dates + pd.Timedelta(days=3)).month == 12, 3, 1)
    inside = chain.truth[0] == 3
    assert chain.forecast()[0, inside].mean() == pytest.approx(3, rel=0.12)
    assert np.median(chain.forecast()[0, ~inside]) == pytest.approx(1, rel=0.1)


@pytest.mark.parametrize(
    "marked",
    [
        lambda dates: (dates.month == 6) & (dates.day == 14),
        lambda dates: (dates.month == 6) & (dates.day_of_week == 6) & (dates.day > 14) & (dates.day <= 21),
        lambda dates: dates.day.isin([15, 16]),
        lambda dates: dates.is_month_end,
        lambda dates: (dates.day_of_week == 4) & (dates.days_in_month - dates.day < 7),
    ],
    ids=["a date", "a third Sunday", "paydays", "month ends", "last Fridays"],
)
def test_when_days_peak_again_and_again_then_they_peak_ahead(marked):
    chain = Chain("2025-06-05", rate=60)
    chain.factor[0] = np.where(marked(chain.dates), 4, 1)
    assert chain.forecast() == pytest.approx(chain.truth, rel=0.25)


def test_when_a_moving_holiday_has_come_twice_then_it_and_its_eve_are_learnt():
    chain = Chain("2025-04-06", 2.2, rate=100)
    holiday = chain.dates.isin(pd.to_datetime(["2023-04-09", "2024-03-31", "2025-04-20"]))
    chain.flag("easter", holiday)
    chain.factor[0] = np.where(holiday, 0, np.where(np.roll(holiday, -1), 3, 1))
    assert chain.forecast() == pytest.approx(chain.truth, rel=0.15, abs=0.05)


def test_when_items_are_too_slow_to_show_a_holiday_alone_then_they_show_it_together():
    chain = Chain("2025-04-06", 2.2, rate=0.3, items=30, stores=10)
    holiday = chain.dates.isin(pd.to_datetime(["2023-04-07", "2024-03-29", "2025-04-18"]))
    chain.flag("friday", holiday)
    chain.factor[:] = np.where(holiday, 3, 1)
    assert np.median(chain.adjustment().ahead[:, holiday[chain.now :]]) == pytest.approx(3, rel=0.15)


def test_when_all_stores_but_one_shut_on_a_holiday_then_that_one_still_sells():
    chain = Chain("2025-04-20", rate=3, items=1, stores=30)
    chain.factor[1:, (chain.dates.month == 5) & (chain.dates.day == 1)] = 0
    may_day = chain.forecast()[:, 10]
    assert may_day[0] > 0.6
    assert may_day[1:].max() < 0.2


@pytest.mark.parametrize("back", [2, 20, 360])
def test_when_every_store_took_one_bulk_order_then_it_is_no_pattern(back):
    chain = Chain(items=3, stores=6)
    chain.factor[chain.item == 0, chain.now - back] = 30
    assert chain.forecast()[chain.item == 0].mean(axis=0) == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("days", [22, 31, 60])
@pytest.mark.parametrize("ratio", [0, 0.4, 2, 5])
def test_when_sales_have_kept_a_new_level_for_weeks_then_the_forecast_holds_it(ratio, days):
    chain = Chain(years=1)
    chain.factor[0, chain.now - days :] = ratio
    forecast = chain.forecast()
    assert forecast[0].mean() == pytest.approx(ratio, rel=0.12, abs=0.01)
    assert forecast[1] == pytest.approx(1, abs=0.1)


def test_when_a_slow_item_triples_in_every_store_but_one_then_they_show_it_together():
    chain = Chain(years=1, rate=0.5, items=8, stores=10)
    chain.factor[(chain.item == 0) & (chain.store > 0), chain.now - 28 :] = 3
    forecast = chain.forecast().mean(axis=1)
    assert np.median(forecast[chain.item == 0]) == pytest.approx(3, rel=0.2)
    assert forecast[(chain.item > 0) | (chain.store == 0)].mean() == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("days", [3, 7])
def test_when_a_burst_of_some_days_has_ended_then_it_is_ignored(days):
    chain = Chain(years=1)
    chain.factor[0, chain.now - days - 3 : chain.now - 3] = 6
    assert chain.forecast()[0] == pytest.approx(1, abs=0.1)


def test_when_a_weekly_item_sells_in_one_month_then_it_wakes_in_full():
    chain = Chain("2025-05-26", items=4, stores=4, frequency="week", horizon=8)
    chain.factor[chain.item == 0] = (chain.dates + pd.Timedelta(days=3)).month == 6
    forecast = chain.forecast()[chain.item == 0]
    assert forecast[:, :4].mean() == pytest.approx(1, rel=0.2)
    assert forecast[:, 4:].mean() < 0.1


def test_when_occurrences_are_gathered_then_they_are_each_rows_latest():
    classes = np.array([[0, 1, 0, -1, 0, 1], [1, -1, -1, 1, -1, 0]])
    occurrences = Occurrences(classes, np.array([1, 0]), end=5, most=2)
    found = occurrences.gather(np.array([[1, 2, 3, 4, 5], [10, 20, 30, 40, 50]]))
    assert found.tolist() == [[[0, 4], [0, 1]], [[50, 20], [30, 0]]]
    assert occurrences.spread(np.array([[2, 3], [4, 5]])).tolist() == [[3, 1, 1, 3, 1, 2], [4, 5, 4, 1, 4, 5]]


def test_when_one_week_of_the_year_peaks_in_a_category_then_its_slow_sellers_get_the_peak():
    chain = Chain("2025-05-28", frequency="week", horizon=8, years=2.2, rate=2, items=300)
    toys = chain.item % 3 == 0
    chain.factor[toys, (chain.now + 3) % 52 :: 52] = 4
    panel = chain.panel()
    panel = replace(panel, series=panel.series.append_column("aisle", pa.array(toys.astype(str))))
    ahead = RetailCalendar.fit(panel, data_spec(keys=["store", "item"])).ahead
    lift = ahead[:, 3] / ahead[:, [0, 1, 6, 7]].mean(axis=1)
    assert lift[toys].mean() == pytest.approx(4, rel=0.3)
    assert lift[~toys].mean() == pytest.approx(1, abs=0.35)


@pytest.mark.parametrize(("weeks", "least", "most"), [(5, 0, 0.65), (100, 0.85, 1)], ids=["end", "last"])
def test_when_the_shards_falls_end_or_last_then_they_earn_their_weight(weeks, least, most):
    chain = Chain(years=1.5, items=150)
    for row, start in enumerate(np.random.default_rng(0).integers(100, chain.now - 60, 150)):
        chain.factor[row, start : start + 7 * weeks] = 0.3
    assert least <= np.median(chain.adjustment().weights[NAMES.index("fall")]) <= most


@pytest.mark.parametrize("between", [0.03, 5], ids=["stock-out", "boom"])
def test_when_sales_return_to_an_earlier_level_then_that_is_no_new_level(between):
    chain = Chain(years=0.9)
    chain.factor[0, chain.now - 150 : chain.now - 35] = between
    assert chain.forecast()[0].mean() == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("weeks", [3, 5])
@pytest.mark.parametrize("ratio", [5, 0.2])
def test_when_a_step_of_some_weeks_ended_a_week_ago_then_the_old_level_holds(ratio, weeks):
    chain = Chain("2025-05-01", rate=30)
    chain.factor[0, chain.now - 7 * (weeks + 1) : chain.now - 7] = ratio
    assert chain.forecast()[0].mean() == pytest.approx(1, rel=0.15)
