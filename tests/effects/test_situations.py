"""A few of the random compositions that `benchmarks/situations.py` judges."""

from importlib import import_module
from pathlib import Path

import numpy as np
import pytest

SEEDS = range(12)


@pytest.fixture
def situations(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "benchmarks")
    return import_module("situations")


@pytest.mark.slow
def test_when_situations_are_composed_at_random_then_most_slices_are_right(situations):
    verdicts = [verdict for seed in SEEDS for verdict in situations.judge(seed)]
    wrong = [str(verdict) for verdict in verdicts if not verdict.right]
    assert not any(np.isnan(verdict.ratio) for verdict in verdicts), "A job failed."
    # These seeds hold several run-ups that straddle two weeks, which is a known limit.
    assert len(wrong) <= 0.13 * len(verdicts), "\n".join(wrong)


@pytest.mark.parametrize(("factor", "least", "most"), [(1, 1, 1), (0.5, 0, 0.25), (1.5, 0, 0.25)])
def test_when_a_forecast_is_a_multiple_of_demand_then_the_judge_passes_only_the_true_one(
    situations, factor, least, most
):
    right = []
    for seed in SEEDS:
        world = situations.compose(seed)
        means = factor * world.demand[:, world.past :]
        right += [verdict.right for verdict in situations.verdicts(seed, world, means) if verdict.target]
    assert least <= np.mean(right) <= most
