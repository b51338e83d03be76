"""`regression` on synthetic stores that each answer to a promotion in their own way."""

from datetime import date

import numpy as np
import pyarrow as pa
import pytest
import statsmodels.api as sm

from rayforecast.models.contract import plain_forecast
from rayforecast.models.regression.design import FREE, Regressor
from rayforecast.models.regression.fit import fitted_multipliers
from rayforecast.panel.panel import Covariate, Panel
from rayforecast.panel.timeline import Timeline


def forecast(demand, column, frequency, horizon, hidden=0):
    """Over the true demand. The first `hidden` periods of the first store are unknown."""
    stores, end = len(demand), demand.shape[1] - horizon
    sales = np.random.default_rng(1).poisson(demand[:, :end]).astype(np.float32)
    sales[0, :hidden] = np.nan
    known = {
        "plan": Covariate(np.broadcast_to(column, demand.shape).astype("f"), np.arange(stores, dtype="i"))
    }
    timeline = Timeline(frequency, date(2022, 1, 3), end, horizon)
    panel = Panel(timeline, pa.table({"store": np.arange(stores).astype(str)}), sales, known)
    return plain_forecast("regression", panel, (0.1, 0.5, 0.9)).mean / demand[:, end:]


def test_when_the_evidence_is_ample_then_the_fit_is_that_of_a_poisson_regression():
    random = np.random.default_rng(0)
    columns = np.vstack([np.ones(2000), random.normal(size=(2, 2000))]).astype(np.float32)
    sales = random.poisson(np.exp(np.array([5, 0.3, -0.2]) @ columns))
    terms = [Regressor(column[None], FREE, str(place)) for place, column in enumerate(columns)]
    found = sales.mean() * fitted_multipliers(np.float32(sales / sales.mean())[None], terms, np.arange(1))
    np.testing.assert_allclose(found[0], sm.GLM(sales, columns.T, sm.families.Poisson()).fit().mu, rtol=0.005)


@pytest.mark.parametrize("stores", [8, 300])
def test_when_a_promotion_works_by_store_and_weekday_then_each_gets_its_own_lift(stores):
    random, days = np.random.default_rng(0), np.arange(7 * 32)
    promoted = np.append(random.random(30) < 0.4, [True, False]).repeat(7)
    lifts = random.uniform(0.2, 1, (stores, 1)) + np.array([0.6, 0.4, 0.2, 0, 0, 0, 0])[days % 7]
    found = forecast(400 * np.exp(lifts * promoted), promoted, "day", 14)
    assert np.abs(found - 1).max() < 0.12


def test_when_a_store_has_never_had_a_promotion_then_it_takes_the_lift_of_the_others():
    promoted = np.arange(140) % 35 >= 28
    found = forecast(np.tile(200 * 2.0**promoted, (10, 1)), promoted, "day", 7, hidden=112)
    assert found[0] == pytest.approx(1, abs=0.1)


def test_when_weeks_have_fewer_open_days_then_sales_follow_them_in_proportion():
    days = np.random.default_rng(0).choice([6, 6, 6, 6, 6, 5, 4, 2], (12, 104))
    days[:, -4:] = [6, 5, 3, 2]
    assert forecast(500.0 * days, days, "week", 4) == pytest.approx(1, abs=0.05)
