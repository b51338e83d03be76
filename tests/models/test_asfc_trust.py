import numpy as np
import pytest

from rayforecast.models.asfc.trust import STRETCHES, earned_shares


def shares(*verdicts):
    """Each part's verdicts are the best share in each stretch of time. All stretches weigh alike."""
    return earned_shares(np.stack([5 * np.array(verdicts), np.full((2, STRETCHES), 5.0)]))


def test_when_stretches_disagree_then_the_share_is_their_mean_shrunk_by_its_standard_error():
    verdicts = np.random.default_rng(0).normal(0.7, 0.4, STRETCHES)
    t = verdicts.mean() / (verdicts.std(ddof=1) / STRETCHES**0.5)
    assert shares(verdicts, np.full(STRETCHES, 3)) == pytest.approx([verdicts.mean() * (1 - 4 / t**2), 1])


def test_when_a_correction_did_harm_or_helped_only_once_then_it_earns_nothing():
    assert shares(np.full(STRETCHES, -0.5), 8 * np.eye(STRETCHES)[0]).tolist() == [0, 0]


def test_when_few_stretches_have_any_sales_then_nothing_is_earned():
    sums = np.zeros((2, 2, STRETCHES))
    sums[:, 0, :2] = 1
    assert earned_shares(sums).tolist() == [0, 0]
