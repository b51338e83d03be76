from datetime import date

import numpy as np
import pytest

from rayforecast.effects.chain import EffectChain
from rayforecast.models.baselines import ets
from rayforecast.models.baselines.rolling import rolling_outlooks
from rayforecast.panel.expected import expected_sales
from rayforecast.panel.timeline import Timeline
from rayforecast.platform.runtime.workers import InlineWorkers
from rayforecast.relations.maps import stage as grid_stage
from rayforecast.relations.maps.baseline import BaselineMaps
from rayforecast.relations.maps.grid import coordinates
from rayforecast.relations.prepared import Relations
from tests.support.maps import HORIZON, random_chain

DAYS = 140


def forecast_from(outlooks, origin, horizon, end=DAYS):
    rows = np.arange(len(outlooks))
    return expected_sales(outlooks, rows, np.full(len(rows), end - origin), 0, horizon)


def rolled(sales):
    return rolling_outlooks(sales, Timeline("day", date(2024, 1, 1), DAYS, 10))


def weekly_sales():
    means = np.resize([20, 20, 25, 30, 40, 60, 10], DAYS) * np.linspace([1, 1, 1], [1, 1, 4], DAYS).T
    return np.random.default_rng(0).poisson(means).astype(np.float32)


@pytest.mark.parametrize("origin", [DAYS - 28, DAYS])
def test_when_ets_is_rolled_then_it_forecasts_as_ets_does_at_the_origins_where_it_is_fitted(origin):
    sales = weekly_sales()
    found, expected = forecast_from(rolled(sales), origin, 10), ets.forecast(sales[:, :origin], 7, 10, [0.5])
    np.testing.assert_allclose(found, expected.mean, rtol=0.02)


def test_when_later_sales_change_then_the_forecasts_from_before_do_not():
    sales, changed = weekly_sales(), weekly_sales()
    changed[:, 95:] *= 3
    before, after = (forecast_from(rolled(each), 95, 10) for each in (sales, changed))
    np.testing.assert_array_equal(after, before)
    assert (forecast_from(rolled(changed), 105, 10) > 1.1 * forecast_from(rolled(sales), 105, 10)).any()


def test_when_a_series_starts_late_then_its_level_makes_no_jump():
    sales = weekly_sales()
    sales[0, :70] = np.nan
    assert rolled(sales)[0, :, :7].mean(axis=1) == pytest.approx(29, rel=0.2)


def test_when_the_grid_slides_then_each_cell_sums_its_stores_baselines(tmp_path, monkeypatch):
    monkeypatch.setattr(grid_stage, "SHARD_CELLS", 32)
    chain = random_chain(tmp_path, 0)
    maps, series = chain.maps(), chain.panel.series
    relations = Relations(dataset=chain.dataset, spec=chain.spec, folder="", needs={}, maps={"asfc": maps})
    drawn = BaselineMaps(relations, EffectChain(chain.spec, chain.root, without=("calendar",)), "asfc")
    drawn.draw([30], InlineWorkers())
    base = ets.forecast(chain.panel.sales[:, :30], 7, HORIZON, [0.5]).mean
    assert len({part.offset for part in maps.parts}) == 4
    for part in maps.parts:
        cells = maps.frame.cells(coordinates(series, chain.spec.location), maps.grid, part.offset)
        expected = np.zeros((len(part.names), 16, HORIZON))
        for name, cell, own in zip(series["category"].to_pylist(), cells, base, strict=True):
            if name in part.names:
                expected[part.names.index(name), cell] += own
        found = forecast_from(drawn.until(part.shard, 30).expected, 30, HORIZON, end=30)
        np.testing.assert_allclose(found, expected.reshape(-1, HORIZON), rtol=0.02)
