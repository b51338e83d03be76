from math import log, sqrt

import numpy as np
import pytest

from rayforecast.forecasting.evaluation import metrics
from rayforecast.models.forecast import Forecast

pytestmark = pytest.mark.filterwarnings("error")
LEVELS = (0.1, 0.5, 0.9)
NAN = np.nan

# Five points are scored: actuals 2, 0, 4, 1, 3 against means 3, 1, 2, 1, 7.
ACTUAL = np.float32([[2, 0, 4], [1, NAN, 3]])
MEAN = np.float32([[3, 1, 2], [1, 99, 7]])
QUANTILES = np.float32([[[1, 2, 5], [0.25, 1, 2], [1, 2, 3]], [[0, 1, 2], [9, 9, 9], [4, 6, 8]]])
LOGS = [log(4 / 3), log(2 / 1), log(5 / 3), 0, log(8 / 4)]
WEIGHTED_LOGS = sum(x**2 for x in LOGS[:3]) + 2 * LOGS[4] ** 2
PINBALL = [0.1 + 0.225 + 0.3 + 0.1 + 0.9, 0.5 * (0 + 1 + 2 + 0 + 3), 0.3 + 0.2 + 0.9 + 0.1 + 0.5]
WORKED = {
    "points": 5,
    "rmsse": (10 * sqrt((1 + 1 + 4) / 3 / 4) + 30 * sqrt((0 + 16) / 2 / 2)) / 40,
    "wape": (0 + 1 + 2 + 0 + 3) / 10,
    "wql": 2 * sum(PINBALL) / 3 / 10,
    "bias": (14 - 10) / 10,
    "coverage": 3 / 5,
    "calibration": max(1 / 5 - 0.1, 0, 0.9 - 4 / 5),
    "mid_calibration": max((1 + 1 / 2) / 5 - 0.1, abs((2 + 2 / 2) / 5 - 0.5), 0.9 - 4 / 5),
    "mae": 8 / 5,
    "rmse": sqrt(22 / 5),
    "mape": (1 / 2 + 2 / 4 + 0 / 1 + 4 / 3) / 4,
    "acc": 1 - 6 / 10,
    "rse": sqrt(22 / (0 + 4 + 4 + 1 + 1)),
    "rrse": sqrt(22 / 10),
    "rmae": 8 / 10,
    "corr": (36 - 5 * 2 * 2.8) / sqrt(10 * (64 - 5 * 2.8**2)),
    "rmsle": sqrt(sum(x**2 for x in LOGS) / 5),
    "rmswle": sqrt(WEIGHTED_LOGS / 5),
    "nwrmsle": sqrt(WEIGHTED_LOGS / (3 + 2 * 2)),
    "rmale": sqrt(sum(LOGS) / 5),
}


def worked_sums(levels=LEVELS, scale=(4, 2), weight=(1, 2)):
    forecast = Forecast(MEAN, QUANTILES[..., [LEVELS.index(level) for level in levels]])
    weight = weight and np.array(weight)
    return metrics.score_sums(
        ACTUAL, forecast, levels, np.array(scale), np.array([10, 30]), weight, np.array([0, 2]), 3
    )


def overall(**changes):
    return metrics.scores(worked_sums(**changes).sum(axis=0)[0], changes.get("levels", LEVELS))


def plain_sums(actual, mean, **options):
    actual, mean, ones = np.float32(actual), np.float32(mean), np.ones(len(actual))
    forecast = Forecast(mean, mean[..., None])
    return metrics.score_sums(actual, forecast, [0.5], ones, ones, None, ones.astype(int) - 1, 1, **options)


def test_when_a_case_is_worked_by_formula_then_every_score_agrees():
    assert {name: float(value) for name, value in overall().items()} == pytest.approx(WORKED, rel=1e-6)


def test_when_split_by_kind_and_step_then_each_cell_holds_its_own_points():
    found = metrics.scores(worked_sums(), LEVELS)
    np.testing.assert_allclose(found["mae"], [[4 / 3, 1, 1, 2], [NAN] * 4, [2, 0, NAN, 4]])
    np.testing.assert_allclose(found["rmsse"][0], [sqrt(0.5), 0.5, 0.5, 1], rtol=1e-6)
    assert [name for name, value in found.items() if not np.isnan(value[1]).all()] == ["points"]


def test_when_a_series_never_changed_then_rmsse_leaves_it_out():
    assert overall(scale=(4, 0))["rmsse"] == pytest.approx(sqrt(0.5))


@pytest.mark.parametrize("weight", [None, (NAN, 1)])
def test_when_weights_are_missing_then_they_count_as_one(weight):
    assert overall(weight=weight)["nwrmsle"] == pytest.approx(WORKED["rmsle"])


@pytest.mark.parametrize("levels", [(), (0.9,)])
def test_when_there_is_no_median_or_band_then_wape_takes_the_mean_and_coverage_is_undefined(levels):
    found = overall(levels=levels)
    assert found["wape"] == pytest.approx(0.8)
    assert np.isnan(found["coverage"])


def test_when_every_point_ties_with_its_quantile_then_only_mid_calibration_shows_a_gap():
    found = metrics.scores(plain_sums([[0, 0]], [[0, 0]])[0, 0], [0.9])
    assert (found["calibration"], found["mid_calibration"]) == pytest.approx((0, 0.4))


def test_when_nothing_sold_then_relative_scores_are_undefined():
    found = metrics.scores(plain_sums([[0, 0]], [[1, 2]])[0, 0], [0.5])
    assert np.isnan([found[name] for name in ("wape", "wql", "bias", "mape", "rse", "corr")]).all()
    assert found["mae"] == 1.5


@pytest.mark.parametrize(("whole_numbers", "gap"), [(None, 0), (True, 0), (False, 0.5)])
def test_when_sales_are_counts_then_calibration_rounds_quantiles_and_ties_count_either_way(
    whole_numbers, gap
):
    sums = plain_sums([[0, 0]], [[0.2, 0.2]], whole_numbers=whole_numbers)
    assert metrics.scores(sums[0, 0], [0.5])["calibration"] == gap


def test_when_series_are_large_and_steady_then_correlation_keeps_its_precision():
    rng = np.random.default_rng(0)
    actual = np.float32(1e6 + rng.normal(0, 100, (50, 20)))
    mean = np.float32(actual + rng.normal(0, 100, actual.shape))
    found = metrics.scores(plain_sums(actual, mean)[0, 0], [0.5])["corr"]
    assert found == pytest.approx(np.corrcoef(actual.ravel(), mean.ravel())[0, 1], abs=1e-5)


def test_when_series_are_split_into_shards_then_the_sums_add_up(monkeypatch):
    rng = np.random.default_rng(0)
    actual, mean = rng.poisson(3, (40, 5)), rng.gamma(3, size=(40, 5))
    whole = plain_sums(actual, mean)
    monkeypatch.setattr(metrics, "CHUNK_VALUES", 30)
    parts = [plain_sums(actual[rows], mean[rows]) for rows in (slice(13), slice(13, 13), slice(13, 40))]
    np.testing.assert_allclose(sum(parts), whole, rtol=1e-12)


def test_when_history_has_gaps_then_the_scale_uses_known_neighbours_only():
    history = np.float32([[100] + [NAN] * 24 + [1, 3, NAN, 5, 9], [NAN] * 29 + [2], [NAN] * 30])
    scale, volume = metrics.series_scale(history)
    assert scale.tolist() == [(4 + 16) / 2, 0, 0]
    assert volume.tolist() == [18, 2, 0]
