"""A short season of nights with mishaps. `benchmarks/season.py` plays long ones."""

import random

import pytest

from benchmarks.season import MISHAPS, season


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_when_each_mishap_strikes_once_then_none_is_silent_and_every_next_night_recovers(tmp_path):
    seen = season(tmp_path, random.Random(0).sample(MISHAPS, len(MISHAPS)), seed=0)
    assert seen["the night after", "equal to a cold run"] == len(MISHAPS)
