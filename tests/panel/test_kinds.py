import numpy as np
import pytest

from rayforecast.panel.kinds import KINDS, classify

NAN = np.nan


@pytest.mark.parametrize(
    ("row", "season", "kind"),
    [
        ([3, 3, 3, 3, 3, 0, 0] * 20, 7, "fast"),
        ([2, NAN, NAN] * 40, 7, "fast"),
        ([1, 0, 0] * 40, 7, "slow"),
        ([50, 0, 0, 0, 0, 0, 0] * 20, 7, "intermittent"),
        ([9] * 300 + [0] * 91, 7, "intermittent"),
        ([9] * 30 + [NAN] * 100, 7, "intermittent"),
        ([NAN] * 50 + [9] * 28, 7, "new"),
        ([NAN] * 50 + [9] * 29, 7, "fast"),
        ([NAN] * 50, 7, "new"),
        ([4], 7, "new"),
        ([9] * 13, 52, "new"),
        ([9] * 14, 52, "fast"),
        ([9] * 3, 12, "new"),
        ([0] * 30 + [9] * 8, 12, "fast"),
    ],
)
def test_when_a_history_is_given_then_its_kind_follows_the_rule(row, season, kind):
    assert KINDS[classify(np.array([row], np.float32), season)[0]] == kind
