import numpy as np
import pytest

from rayforecast.panel.promotions import promoted_periods
from tests.support.chains import Chain


@pytest.mark.parametrize(
    ("past", "ahead", "expected"),
    [
        ([0, 0, 1], [1, 0, np.nan], [True, False, False]),
        ([0, 0.2, 0], [0, 0.35, 0], [False, True, False]),
        ([2.5, 2.5, 1.9], [2.5, 1.9, 0], [False] * 3),
        ([0, -4, 0], [12, 0, 3], [False] * 3),
    ],
    ids=["flag", "discount", "price", "temperature"],
)
def test_when_a_column_is_mostly_off_then_its_periods_on_are_promotions(past, ahead, expected):
    chain = Chain(horizon=3)
    chain.flag("column", [*np.resize(past, chain.now), *ahead])
    assert promoted_periods(chain.panel()).tolist() == [expected] * 2
