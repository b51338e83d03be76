"""The compiled loop over trees, beside LightGBM's own reading of them."""

import lightgbm
import numpy as np
import pytest

from rayforecast.models.trees.forest import Forest, _read_splits


def rows(count, seed, gaps):
    """Five features: two with gaps, one of a few whole numbers, and one that is mostly 0."""
    random = np.random.default_rng(seed)
    found = random.normal(size=(count, 5)).astype(np.float32)
    found[:, 2], found[:, 3] = random.integers(0, 4, count), found[:, 3] * (found[:, 3] > 1)
    found[:, :gaps][random.random((count, gaps)) < 0.2] = np.nan
    return found


def booster(categorical=(), constant=False, **parameters):
    features = rows(4000, 0, gaps=2)
    target = np.nan_to_num(features, nan=2) @ [1, -2, 1, 3, 1] + 4 * (features[:, 2] % 2)
    data = lightgbm.Dataset(features, target * (not constant), categorical_feature=list(categorical))
    return lightgbm.train({"verbose": -1, "num_threads": 1, "min_data_in_leaf": 2} | parameters, data, 20)


@pytest.mark.parametrize("options", [{}, {"num_leaves": 2}, {"num_leaves": 255}, {"constant": True}])
def test_when_many_rows_are_scored_then_every_bit_is_lightgbms_own(options):
    trained = booster(**options)
    text = trained.model_to_string()
    # Gaps where training had none, values on each side of every threshold, and a last block that is not full.
    features, limits = rows(1001, 1, gaps=5), _read_splits(text).threshold[:300, None]
    features[: len(limits)], features[-len(limits) or len(features) :] = limits, np.nextafter(limits, np.inf)
    features[500], features[501] = np.inf, -np.inf
    expected = trained.predict(features, raw_score=True, num_threads=1)
    np.testing.assert_array_equal(Forest(text).scores(features, many=True), expected)


@pytest.mark.parametrize("options", [{"categorical": [2]}, {"num_leaves": 400}, {"zero_as_missing": True}])
def test_when_the_loop_cannot_read_the_trees_then_lightgbm_does(options):
    trained, features = booster(**options), rows(300, 1, gaps=2)
    assert _read_splits(trained.model_to_string()) is None
    expected = trained.predict(features, raw_score=True, num_threads=1)
    np.testing.assert_array_equal(Forest(trained.model_to_string()).scores(features, many=True), expected)
