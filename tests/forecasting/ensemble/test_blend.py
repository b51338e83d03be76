import numpy as np
import pytest
from scipy import optimize, stats

from rayforecast.forecasting.ensemble import weights
from rayforecast.forecasting.ensemble.calibration import (
    Calibration,
    Coverage,
    count_coverage,
    finish_quantiles,
)
from rayforecast.forecasting.ensemble.weights import (
    Evidence,
    combine,
    gather_evidence,
    simplex_least_squares,
)
from rayforecast.models.forecast import Forecast
from rayforecast.panel.kinds import KINDS

LEVELS = (0.1, 0.5, 0.9)


def fit_weights(found, standings=None, horizon=1):
    return weights.fit_weights(found, np.array(standings or [1.0] * found.pinball.shape[1]), horizon)


def as_forecast(values):
    """From the mean and then the quantiles, along the last axis."""
    return Forecast(values[..., 0], values[..., 1:])


@pytest.mark.parametrize("seed", range(5))
def test_when_weights_are_solved_then_they_match_a_general_optimiser(seed):
    random = np.random.default_rng(seed)
    errors = random.normal(size=(4, 50)) * random.uniform(0.3, 2, (4, 1)) + random.normal(size=50)
    products = errors @ errors.T / 50
    adds_up = {"type": "eq", "fun": lambda w: w.sum() - 1}
    oracle = optimize.minimize(
        lambda w: w @ products @ w, np.full(4, 0.25), bounds=[(0, 1)] * 4, constraints=adds_up, tol=1e-12
    )
    np.testing.assert_allclose(simplex_least_squares(products), oracle.x, atol=1e-3)


def evidence(noise, kinds, origin=0):
    """`noise` is [models, series]: how far each model is from the actual sales."""
    random = np.random.default_rng(0)
    actual = random.normal(100, 1, (len(kinds), 7))
    values = (actual + noise[..., None] * random.normal(size=(*noise.shape, 7)))[..., None] + [0, -1, 0, 1]
    return gather_evidence(
        as_forecast(values), actual, LEVELS, kinds, np.ones(len(kinds)), np.ones(len(kinds)), origin
    )


def test_when_each_model_suits_one_kind_then_weights_follow_the_kind():
    kinds = np.arange(8000) % 2
    means, quantiles = fit_weights(evidence(np.stack([1 + 4 * kinds, 5 - 4 * kinds]), kinds))
    assert min(means[0, 0], means[1, 1], quantiles[0, 0], quantiles[1, 1]) > 0.9
    np.testing.assert_allclose(means[2], 0.5, atol=0.05)


def test_when_evidence_is_absent_or_a_model_is_perfect_then_weights_are_still_weights():
    np.testing.assert_allclose(fit_weights(Evidence.none(3)), 1 / 3)
    perfect = evidence(np.array([[0.0], [1.0]]), np.zeros(1, int))
    np.testing.assert_allclose(fit_weights(perfect)[0], [[1, 0]] * len(KINDS))


def test_when_a_lead_holds_over_more_origins_then_it_earns_more_weight_but_not_over_more_shards():
    noise, kinds = np.repeat([[1.0], [1.1]], 2000, axis=1), np.zeros(2000, int)

    def quantile_weight(origins):
        return fit_weights(sum((evidence(noise, kinds, x) for x in origins), Evidence.none(2)))[1][0, 0]

    assert 0.6 < quantile_weight([0]) < 0.8 < 0.9 < quantile_weight(range(8))
    assert quantile_weight([0] * 8) == pytest.approx(quantile_weight([0]))


def test_when_there_is_no_evidence_then_the_weights_are_the_standings():
    np.testing.assert_allclose(fit_weights(Evidence.none(2), [3, 1]), [[[0.75, 0.25]] * len(KINDS)] * 2)


def test_when_origins_overlap_then_each_counts_only_for_its_new_periods():
    noise, kinds = np.repeat([[1.0], [1.1]], 2000, axis=1), np.zeros(2000, int)
    apart, overlapping = (
        fit_weights(sum((evidence(noise, kinds, x) for x in origins), Evidence.none(2)), horizon=8)[1]
        for origins in ([20, 28], [20, 24, 28])
    )
    np.testing.assert_allclose(overlapping, apart)


def test_when_a_poor_model_cancels_a_good_ones_bias_at_one_origin_then_it_gets_little_weight():
    actual, ones = np.full((500, 7), 100.0), np.ones(500)
    values = (actual + np.array([4, -6])[:, None, None])[..., None] + [0, -1, 0, 1]
    found = gather_evidence(as_forecast(values), actual, LEVELS, np.zeros(500, int), ones, ones, 0)
    assert simplex_least_squares(found.products[0])[1] == pytest.approx(0.4, abs=0.01)
    assert fit_weights(found)[0][0, 1] < 0.15


def test_when_forecasts_are_combined_then_means_and_quantiles_use_their_own_weights():
    values = np.array([[[[10.0, 1, 2]]], [[[20.0, 5, 10]]]])
    mean, quantiles = combine(as_forecast(values), np.array([[0.5, 0.5]]), np.array([[0.75, 0.25]]))
    assert (mean.tolist(), quantiles.tolist()) == ([[15]], [[[2, 4]]])


def calibrated(values, actual, whole, parts=1, promoted=None):
    kinds, forecast = np.zeros(len(actual), int), as_forecast(values)
    promoted = np.zeros(actual.shape, bool) if promoted is None else promoted
    counts = Coverage.none(LEVELS)
    for rows in np.array_split(np.arange(len(actual)), parts):
        counts += count_coverage(
            forecast.take(rows), actual[rows], LEVELS, kinds[rows], promoted[rows], whole, 0
        )
    return finish_quantiles(Calibration.fit(counts, LEVELS).apply(forecast, kinds, promoted).quantiles, whole)


def test_when_late_steps_and_promotions_vary_more_then_only_their_bands_widen():
    rng = np.random.default_rng(0)
    promoted = rng.random((6000, 8)) < 0.3
    deviation = np.where(np.arange(8) < 4, 5, 10) * np.where(promoted, 2, 1)
    values = np.broadcast_to(np.float32([100, *stats.norm(100, 5).ppf(LEVELS)]), (6000, 8, 4))
    found = calibrated(values, rng.normal(100, deviation), whole=False, promoted=promoted)
    np.testing.assert_allclose(found[..., 2] - found[..., 0], 2 * stats.norm.ppf(0.9) * deviation, rtol=0.12)


def test_when_a_few_dates_surprise_every_series_then_that_is_not_taken_for_a_bias():
    surprises = np.array([12, -8, 9, -5, 14, -9, 6, -7])
    actual = np.random.default_rng(0).normal(100 + surprises, 10, (5000, 8))
    values = np.broadcast_to(np.float32([100, *stats.norm(100, 14).ppf(LEVELS)]), (5000, 8, 4))
    assert (actual < 100).mean() < 0.47
    assert (calibrated(values, actual, whole=False)[..., 1] == 100).all()


def test_when_one_origin_sells_less_in_its_later_steps_then_their_median_stays():
    levels = np.array([104, 104, 104, 104, 95, 95, 95, 95])
    actual = np.random.default_rng(0).normal(levels, 10, (5000, 8))
    values = np.broadcast_to(np.float32([100, *stats.norm(100, 11).ppf(LEVELS)]), (5000, 8, 4))
    assert (actual[:, 4:] < 100).mean() > 0.68
    assert (calibrated(values, actual, whole=False)[..., 1] == 100).all()


def test_when_a_band_is_too_narrow_then_calibration_finds_the_true_quantiles_however_work_is_split():
    actual = np.random.default_rng(0).normal(100, 10, (3000, 7))
    values = np.broadcast_to(np.float32([100, 97, 100, 103]), (3000, 7, 4))
    found = calibrated(values, actual, whole=False)
    np.testing.assert_allclose(found[0, 0], stats.norm(100, 10).ppf(LEVELS), atol=1)
    np.testing.assert_array_equal(found, calibrated(values, actual, whole=False, parts=7))


@pytest.mark.parametrize("rate", [0.05, 0.4, 3.0])
@pytest.mark.parametrize("distortion", [1.0, 0.3, 2.0])
def test_when_counts_are_small_then_calibration_gives_the_poisson_quantiles(rate, distortion):
    actual = np.random.default_rng(0).poisson(rate, (3000, 7)).astype(float)
    true = stats.poisson(rate).ppf(LEVELS)
    values = np.broadcast_to(np.float32([rate, *(true * distortion)]), (3000, 7, 4))
    assert calibrated(values, actual, whole=True)[0, 0].tolist() == true.tolist()
