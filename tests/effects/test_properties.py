"""What must hold of whole runs, whatever the frequency, the volume and the overdispersion."""

import numpy as np
import pandas as pd
import pytest

from tests.support.runs import publish

pytestmark = pytest.mark.slow

PERIODS = {"day": ("D", 200, 28), "week": ("W-MON", 120, 13), "month": ("MS", 40, 6)}
"""The dates' spacing, the periods of history and the horizon."""
MULTIPLES = [1, 2, 3, 4, 6, 9, 16, 30]


def draw(rng, volume, spread, periods):
    """Four series, of which the first has this volume. The variance is `mean + (spread * mean) ** 2`."""
    rates = np.outer(volume * np.array([1, 0.5, 1.5, 3]), np.ones(periods))
    return rng.poisson(rates * rng.gamma(spread**-2, spread**2, rates.shape) if spread else rates) * 1.0


def horizon_sums(units, frequency, output):
    """Of two items in each of two stores. A NaN in `units` has no row."""
    every, _, horizon = PERIODS[frequency]
    dates = pd.date_range(end="2024-09-30", periods=units.shape[1], freq=every)
    index = pd.MultiIndex.from_product([[1, 2], ["a", "b"], dates], names=["store", "item", "date"])
    sales = index.to_frame(False).assign(units=units.ravel()).dropna()
    run = publish(sales, output, {"frequency": frequency}, horizon=horizon, backtest={"origins": 0})
    return run.forecasts().groupby(["store", "item"], observed=True)["mean"].sum().to_numpy()


@pytest.mark.parametrize(
    ("frequency", "volume", "spread"),
    [
        ("day", 7, 0),
        ("day", 200, 0.5),
        ("week", 5, 0.4),
        ("month", 3000, 0.3),
    ],
)
def test_when_the_last_sale_rises_to_30_times_its_usual_value_then_the_horizon_moves_little_and_smoothly(
    tmp_path, frequency, volume, spread
):
    units = draw(np.random.default_rng(volume), volume, spread, PERIODS[frequency][1])
    sums = []
    for multiple in MULTIPLES:
        units[0, -1] = np.ceil(volume * multiple)
        sums.append(horizon_sums(units, frequency, tmp_path / str(multiple))[0])
    moves = np.array(sums) / sums[0] - 1
    shown = str(dict(zip(MULTIPLES, moves.astype(float).round(3).tolist(), strict=True)))
    assert np.abs(moves).max() <= 0.25, shown
    # A cliff is half of all that is allowed, in a step that at most doubles the sale.
    assert np.abs(np.diff(moves)).max() <= 0.125, shown


@pytest.mark.parametrize(
    ("frequency", "volume", "spread", "age", "periods"),
    [
        ("day", 2, 0, 42, 200),
        ("day", 30, 0.4, 21, 800),
        ("week", 8, 0.3, 12, 70),
        ("week", 4600, 0.05, 6, 150),
        ("month", 20, 0, 5, 40),
        ("month", 3000, 0.3, 14, 48),
    ],
)
def test_when_zeros_are_put_before_an_opening_then_forecasts_change_by_under_a_tenth(
    tmp_path, frequency, volume, spread, age, periods
):
    units = draw(np.random.default_rng(volume), volume, spread, periods)
    units[:2, -age] = np.maximum(units[:2, -age], 1)
    sums = {}
    for name, before in {"no rows": np.nan, "zeros": 0}.items():
        units[:2, :-age] = before
        sums[name] = horizon_sums(units, frequency, tmp_path / name)
    np.testing.assert_allclose(sums["zeros"], sums["no rows"], rtol=0.1)
