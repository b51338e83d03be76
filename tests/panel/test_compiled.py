import numpy as np
import pytest

from rayforecast.panel.compiled import compiled
from rayforecast.panel.neighbours import _trailing_loop, _trailing_means


@pytest.mark.parametrize(("periods", "span", "lag"), [(300, 182, 28), (20, 6, 1), (5, 26, 13)])
def test_when_trailing_means_are_compiled_then_they_equal_numpys(periods, span, lag):
    random = np.random.default_rng(periods)
    values = random.lognormal(size=(30, periods)).astype(np.float32)
    values[random.random(values.shape) < np.linspace(0, 1, 30)[:, None]] = np.nan
    np.testing.assert_array_equal(
        compiled(_trailing_loop)(values, span, lag), _trailing_means(values, span, lag)
    )
