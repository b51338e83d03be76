"""Quarters, fiscal periods, and dates that do not fit the frequency."""

import numpy as np
import pandas as pd
import pytest

from rayforecast.data.ingest.dates.spacing import frequency_of


def retail_months():
    """The 4-5-4 calendar, whose year starts after the Saturday nearest to 31 January."""
    years = pd.date_range(
        "2010", "2036", freq=pd.offsets.FY5253(weekday=5, startingMonth=1, variation="nearest")
    )
    weeks = np.cumsum([0, *[4, 5, 4] * 4])[:-1]
    return pd.DatetimeIndex([end + pd.Timedelta(days=1 + 7 * int(week)) for end in years for week in weeks])


def totals(dates):
    return pd.DataFrame({"date": pd.to_datetime(dates), "item": "a", "units": np.arange(len(dates)) + 1})


def moved(dates, **days):
    shifts = [days.get(f"at{position}", 0) for position in range(len(dates))]
    return dates + pd.to_timedelta(shifts, "D")


RETAIL = retail_months()
CALENDARS = [
    ("month", RETAIL[5:140]),
    ("month", RETAIL[60:150] - pd.Timedelta(days=1)),
    ("quarter", RETAIL[::3][:44]),
    ("four_week", pd.date_range("2020-01-06", periods=40, freq="28D")),
    ("quarter", pd.date_range("2018-01-01", periods=24, freq="QS")),
    ("quarter", pd.date_range("2018-01-01", periods=24, freq="QE")),
    ("quarter", pd.date_range("2018-01-01", periods=24, freq="QS-FEB")),
]


@pytest.mark.parametrize(("frequency", "dates"), CALENDARS)
@pytest.mark.parametrize("history", [None, 7])
def test_periods_are_forecast_on_their_own_calendar(shop, frequency, dates, history):
    ahead = len(dates) // 3
    plan = totals(dates).rename(columns={"units": "plan"})
    data = shop.ingest(
        totals(dates[:-ahead]), {"plan": plan}, ahead, frequency=frequency, known=["plan"], history=history
    )
    kept = slice(-ahead - history if history else 0, None)
    assert data["plan"].columns.tolist() == dates[kept].tolist()
    assert data["plan"].loc["a"].tolist() == plan.plan[kept].tolist()
    assert data.sales.loc["a"].tolist() == plan.plan[kept][:-ahead].tolist()
    assert frequency_of(dates.to_numpy("datetime64[D]").astype(int)) == frequency


def test_days_are_summed_into_quarters(shop):
    data = shop.ingest(totals(pd.date_range("2023-01-01", "2023-08-10")).assign(units=1), frequency="quarter")
    assert data.sales.loc["a"].tolist() == [90, 91]
    assert "The quarter from 2023-07-01 is incomplete" in data.warnings


@pytest.mark.parametrize(("frequency", "code"), [("month", "BMS"), ("month", "BME"), ("month", "WOM-1MON")])
def test_a_month_dated_on_a_working_day_is_whole(shop, frequency, code):
    dates = pd.date_range("2022-01-01", "2023-10-31", freq=code)
    data = shop.ingest(totals(dates), frequency=frequency)
    assert data.sales.loc["a"].tolist() == list(range(1, 23))
    assert str(data.dataset.timeline.future()[0]) == "2023-11-01"
    assert not data.warnings


@pytest.mark.parametrize(("frequency", "code"), [("week", "W-SUN"), ("month", "MS"), ("month", "ME")])
@pytest.mark.parametrize("position", [0, 5, 11])
@pytest.mark.parametrize("shift", [-2, 1])
def test_a_date_that_a_holiday_moved_is_put_back(shop, frequency, code, position, shift):
    dates = pd.date_range("2023-01-01", periods=12, freq=code)
    data = shop.ingest(totals(moved(dates, **{f"at{position}": shift})), frequency=frequency)
    assert data.sales.loc["a"].to_dict() == dict(zip(dates, range(1, 13), strict=True))
    assert f"for {dates[position].date()}" in data.warnings


@pytest.mark.parametrize(
    ("frequency", "dates", "complaint"),
    [
        ("day", CALENDARS[4][1], "has one date a quarter, but is read by day. Set data.frequency: quarter"),
        ("month", CALENDARS[5][1], "Set data.frequency: quarter"),
        ("week", RETAIL[:30], "Set data.frequency: month"),
        ("month", CALENDARS[3][1], "would be summed into one month. Set data.frequency: four_week"),
        ("month", RETAIL[:60].delete(20), "with none left out"),
        ("four_week", pd.date_range("2024-01-01", periods=90), "28 days apart"),
    ],
)
def test_dates_that_do_not_fit_the_frequency_are_refused(shop, frequency, dates, complaint):
    assert complaint in shop.refusal(totals(dates), frequency=frequency)


def test_fortnights_are_warned_of(shop):
    sales = totals(pd.date_range("2024-01-01", periods=9, freq="14D"))
    assert "about 14 days apart" in shop.ingest(sales, frequency="week").warnings
