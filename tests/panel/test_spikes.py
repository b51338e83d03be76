import numpy as np
import pytest

from rayforecast.panel.spikes import spike_ceiling

NAN = np.nan


@pytest.mark.parametrize(
    ("row", "ceiling"),
    [
        ([NAN, 2, 3000, 3], 15),
        ([9, 1, 9, NAN], 45),
        ([0, 0, 7, NAN], np.inf),
        ([NAN, NAN], np.inf),
        ([4], np.inf),
    ],
)
def test_when_a_row_is_given_then_the_cap_follows_its_second_largest_sale(row, ceiling):
    sales = np.array([row], np.float32)
    found = spike_ceiling(sales)
    assert found.dtype == np.float32
    assert found.tolist() == [ceiling]
    np.testing.assert_array_equal(sales, [row])
