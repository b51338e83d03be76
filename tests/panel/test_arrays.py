import numpy as np
import pytest

from rayforecast.panel.arrays import arcsinh, side_by_side


@pytest.mark.parametrize("seed", range(5))
def test_when_parts_of_any_layout_are_joined_then_it_is_numpys_concatenation(seed):
    random = np.random.default_rng(seed)
    parts = [random.normal(size=(6, 5, width)).astype(np.float32) for width in random.integers(0, 6, 5)]
    parts += [random.normal(size=(3, 5, 6)).T, random.random((6, 5, 4))[..., ::2] > 0.5]
    np.testing.assert_array_equal(
        side_by_side(parts), np.concatenate(parts, 2, dtype=np.float32), strict=True
    )


@pytest.mark.parametrize("run", [1, 2, 7, 50])
@pytest.mark.parametrize("rows", [0, 1, 9])
def test_when_values_come_in_runs_then_arcsinh_is_numpys_to_the_bit(run, rows):
    values = np.random.default_rng(run).normal(size=(rows, 6)).astype(np.float32).repeat(run, axis=1)
    values[:, 3] = np.nan
    for view in (values, values[:, 1:], values.T):
        np.testing.assert_array_equal(arcsinh(view), np.arcsinh(view), strict=True)
