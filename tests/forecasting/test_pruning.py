from dataclasses import replace
from datetime import date

import numpy as np
import pytest

from rayforecast.forecasting.ensemble.blend import MemberForecasts
from rayforecast.forecasting.ensemble.pruning import far_behind, idle_members
from rayforecast.forecasting.ensemble.weights import gather_evidence
from rayforecast.models.forecast import Forecast
from rayforecast.panel.timeline import Timeline

TIMELINE = Timeline("day", date(2024, 1, 1), 100, 7)


def backtest(**errors):
    """The names, the evidence, and any blend's losses. Each model's error is the sum of those of six
    independent sources, by these weights."""
    random, count, names = np.random.default_rng(0), 3000, list(errors)
    sources, actual = random.normal(size=(6, count, 7)), np.full((count, 7), 50.0)
    means = actual + np.stack([np.tensordot(each, sources[: len(each)], 1) for each in errors.values()])
    about = np.zeros(count, int), np.ones(count), np.ones(count)
    found = [gather_evidence(Forecast(means, means[..., None]), actual, (0.5,), *about, x) for x in (7, 14)]

    def losses(blend):
        misses = means[[names.index(name) for name in blend.members]] - actual
        mean, median = (np.tensordot(x[0], misses, 1) for x in (blend.mean_weights, blend.quantile_weights))
        return np.array([np.sqrt(np.square(mean).mean()), np.abs(median).mean()])

    return names, found[0] + found[1], losses


@pytest.mark.parametrize(
    ("large", "dropped"), [(False, {"pcan"}), (True, {"pcan", "regression", "seasonal_naive"})]
)
def test_when_a_costly_member_adds_nothing_then_it_is_dropped(large, dropped):
    names, found, losses = backtest(
        lightgbm=[1, 0], mlp=[0, 1], regression=[1.05, 0.3, 0.3], pcan=[3, 3, 3], seasonal_naive=[4, 4, 4]
    )
    assert set(idle_members(names, found, TIMELINE, losses if large else None)) == dropped


def test_when_members_make_different_errors_then_all_stay():
    names, found, losses = backtest(lightgbm=[1], mlp=[0, 1], regression=[0, 0, 1], chronos=[0, 0, 0, 1])
    assert idle_members(names, found, TIMELINE, losses) == {}


@pytest.mark.parametrize(("error", "dropped"), [(1.02, []), (1.2, ["chronos"])])
def test_when_a_pretrained_model_starts_far_behind_then_only_it_leaves_the_backtest(error, dropped):
    names, found, _ = backtest(lightgbm=[1], ets=[0, 2], chronos=[0, 0, error])
    assert list(far_behind(names, ["chronos"], found)) == dropped


def test_when_a_member_is_mostly_the_others_mean_then_it_goes_although_its_own_loss_is_the_least():
    names, found, losses = backtest(lightgbm=[1], mlp=[0, 1], pcan=[0, 0, 1], chronos=[0.34, 0.33, 0.33])
    assert found.pinball.sum(axis=0).argmin() == names.index("chronos")
    assert list(idle_members(names, found, TIMELINE, losses)) == ["chronos"]


def test_when_a_member_is_dropped_then_it_no_longer_stands_in_for_another():
    means = np.float32([[[10], [10]], [[20], [20]], [[99], [7]]])
    about = np.zeros(2, int), np.zeros(2, bool), Forecast.zeros(0, 1, 1), {}, {}
    given = MemberForecasts(Forecast(means, means[..., None]), *about, {"chronos": np.array([True, False])})
    assert given.stood_in(["lightgbm", "mlp", "chronos"], True).bases.mean[2, :, 0].tolist() == [15, 7]
    fewer = replace(given, bases=given.bases.take(np.array([0, 2])))
    assert fewer.stood_in(["lightgbm", "chronos"], True).bases.quantiles[1].ravel().tolist() == [10, 7]
