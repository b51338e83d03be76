"""Closures that only a known column announces."""

import numpy as np
import pytest

from tests.support.runs import publish, sales_table


@pytest.mark.parametrize(("trading", "shut"), [(1, 0), (0, 1), ("open", "refit")])
def test_when_nothing_has_sold_at_one_value_of_a_column_then_it_closes_those_that_it_closed(
    tmp_path, trading, shut
):
    sales = sales_table(["a"], stores=range(80), periods=77)
    day = sales.groupby("store").cumcount()
    marked = day.isin([10, 23, 24, 47, 66, 67, 68, 72, 75])
    rate = np.where(marked & (sales.store > 0), 0, 50)
    sales = sales.assign(state=np.where(marked, shut, trading), units=np.random.default_rng(0).poisson(rate))
    sales["units"] = sales.units.where(day < 70)
    found = publish(sales, tmp_path, {"known": ["state"], "missing": "unknown"}).forecasts()
    closed = found.step.isin([3, 6]) & (found.store > 0)
    assert (found.loc[closed, ["mean", "p90"]] == 0).all(axis=None)
    assert found[~closed & (found.store > 0)]["mean"].mean() == pytest.approx(50, rel=0.03)
    assert found[found.store == 0]["mean"].min() > 35
