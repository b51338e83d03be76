import numpy as np
import pytest
from statsmodels.tsa.stattools import adfuller, coint

from rayforecast.relations.cointegration.engle_granger import Candidates
from rayforecast.relations.cointegration.unit_root import CHUNK, adf, is_stationary, prepare

pytestmark = pytest.mark.filterwarnings(
    "error::RuntimeWarning", "ignore::FutureWarning", "ignore:The design matrix is rank-deficient"
)


def seeded_pairs(kind, count, periods):
    rng = np.random.default_rng(periods)
    if kind == "counts":
        return rng.poisson(rng.uniform(0.3, 1.5, (2, count, 1)), (2, count, periods)).astype(float)
    y, x = 100 + rng.normal(size=(2, count, periods)).cumsum(axis=-1)
    return (y, x) if kind == "walks" else (3 + 2 * x + rng.normal(size=x.shape), x)


def oracle_adf(series):
    """Where lags tie in AIC, rounding decides statsmodels' choice: ask it for the shortest of them."""
    statistic, p_value, _, store = adfuller(series, regresults=True)
    criteria = np.array([fit.aic for fit in store.autolag_results.values()])
    best = np.flatnonzero(criteria < criteria.min() + 1e-9)
    return (statistic, p_value) if len(best) == 1 else adfuller(series, int(best[0]), autolag=None)[:2]


def engle_granger(y, x):
    candidates = Candidates.of(np.vstack([y, x]))
    left, right = np.split(np.arange(len(candidates.stationary)), 2)
    return candidates.statistics(left, right), candidates.cointegrated(left, right)


def passes(y, x):
    return Candidates.of(np.vstack([y, x])).comparable(0, 1) and engle_granger(y, x)[1].item()


@pytest.mark.parametrize(
    ("kind", "count", "periods"),
    [
        pytest.param("walks", 650, 30, marks=pytest.mark.slow),
        pytest.param("cointegrated", 650, 30, marks=pytest.mark.slow),
        pytest.param("counts", 700, 30, marks=pytest.mark.slow),
        ("walks", 20, 13),
        ("cointegrated", 20, 21),
        ("counts", 20, 120),
    ],
)
def test_when_compared_with_statsmodels_then_statistics_and_decisions_agree(kind, count, periods):
    y, x = seeded_pairs(kind, count, periods)
    expected = np.array([oracle_adf(series) for series in y])
    np.testing.assert_allclose(adf(prepare(y)), expected[:, 0], rtol=0, atol=1e-6)
    np.testing.assert_array_equal(is_stationary(prepare(y)), expected[:, 1] < 0.05)
    expected = np.array([tuple(coint(*pair))[:2] for pair in zip(y, x, strict=True)])
    statistics, decisions = engle_granger(y, x)
    np.testing.assert_allclose(statistics, expected[:, 0], rtol=0, atol=1e-6)
    np.testing.assert_array_equal(decisions, expected[:, 1] < 0.05)


def test_when_pairs_span_chunks_then_each_has_the_statistic_that_it_has_alone():
    y, x = seeded_pairs("walks", CHUNK + 3, 30)
    np.testing.assert_allclose(engle_granger(y, x)[0][-5:], engle_granger(y[-5:], x[-5:])[0])


@pytest.mark.parametrize("level", [0.0, 0.1, np.nan])
def test_when_a_series_is_constant_or_absent_then_it_passes_with_nothing(level):
    flat, noise = np.full(30, level), np.random.default_rng(0).normal(size=30)
    assert adf(prepare(flat[None])) == 0
    for pair in ((flat, noise), (noise, flat), (flat, flat)):
        assert engle_granger(*pair)[0] == 0 and not passes(*pair)


def test_when_a_pair_is_collinear_then_it_passes():
    noise = np.random.default_rng(0).normal(size=30)
    assert engle_granger(5 - 2 * noise, noise)[0] == -np.inf
    assert passes(5 - 2 * noise, noise)


def test_when_a_regression_is_rank_deficient_then_the_statistic_is_finite():
    single_sales, line, weekly = np.eye(30), np.arange(30.0), np.arange(30) % 7 == 0
    series = np.vstack([single_sales, line, weekly])
    assert np.isfinite(adf(prepare(series))).all()
    assert np.isfinite(engle_granger(series, np.roll(series, 1, axis=0))[0]).all()
    assert is_stationary(prepare(series))[[10, 29, 30, 31]].tolist() == [True, False, False, True]


def test_when_a_few_periods_are_missing_then_they_take_the_last_known_value():
    series = np.arange(10.0)
    series[[0, 5]] = np.nan
    assert prepare(series[None])[:, 0].tolist() == [1, 1, 2, 3, 4, 4, 6, 7, 8, 9]


@pytest.mark.parametrize(("missing", "tested"), [(6, True), (7, False)])
def test_when_over_a_fifth_is_missing_then_the_series_is_not_tested(missing, tested):
    y, x = seeded_pairs("cointegrated", 5, 30)
    y[:, :missing] = np.nan
    assert ((engle_granger(y, x)[0] != 0) == tested).all()
