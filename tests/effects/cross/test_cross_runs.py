"""Cross effects through whole runs. Smoothing reads no other series, so only the effect moves one."""

import pandas as pd
import pytest

import rayforecast
from rayforecast.pipeline import commands
from tests.support.runs import publish
from tests.support.shelves import HORIZON, ROLES, Shelves

DATA = ROLES | {"frequency": "week"}


@pytest.fixture(scope="module")
def chain():
    found = Shelves(stores=2)
    found.promo[0, found.now + 1] = True
    found.compete()
    found.factor[10:, 1:] *= (found.lift[10:, :-1] / found.lift[10:, 1:]).clip(1) ** -0.5
    return found


@pytest.fixture(scope="module", params=[None, "price"])
def run(request, chain, tmp_path_factory):
    settings = {"horizon": HORIZON, "explain": ["promo", "rivals"], "backtest": {"origins": 1}}
    return publish(chain.table(), tmp_path_factory.mktemp("run"), DATA | {"price": request.param}, **settings)


def by_item(table, column):
    """[items, H], summed over the stores."""
    return table.astype({"item": int}).pivot_table(column, "item", "date", "sum").to_numpy()


def test_when_a_rival_is_promoted_then_the_forecast_falls_and_the_driver_says_by_how_much(run, chain):
    drivers, truth = run.drivers(), (2 * chain.level * chain.factor)[:, chain.now :]
    assert by_item(run.forecasts(), "mean")[1:5].sum(axis=0) == pytest.approx(
        truth[1:5].sum(axis=0), rel=0.06
    )
    lost = (truth[1:5, 1] - truth[1:5, 0]).sum()
    assert by_item(drivers, "rivals")[1:5].sum(axis=0) == pytest.approx([0, lost, 0, 0], rel=0.2)
    assert (by_item(drivers, "promo")[1:] == 0).all() and by_item(drivers, "promo")[0, 1] > 0
    assert drivers.eval("base + promo + rivals").tolist() == pytest.approx(run.forecasts()["mean"].tolist())


def test_when_a_scenario_promotes_an_item_in_one_store_then_its_rivals_there_and_its_next_week_lose(run):
    changes = pd.DataFrame({"store": [0], "item": [10], "date": [run.forecasts().date.min()], "promo": [1]})
    found = rayforecast.scenario(rayforecast.Job(**run.manifest["job"]), changes, name="one", quiet=True)
    found, here = found.assign(moved=found["mean"] / found.baseline), found.store.astype(int) == 0
    moved = by_item(found[here], "moved")
    assert moved[10, 0] > 1.6 and moved[10, 1] < 0.85 and (moved[11:, 0] < 0.95).all()
    assert (found[~here].moved == 1).all()


def test_when_cross_effects_are_switched_off_then_rivals_add_nothing_and_predict_keeps_that(chain, tmp_path):
    settings = {"horizon": HORIZON, "explain": ["rivals"], "backtest": {"origins": 0}}
    publish(chain.table(), tmp_path, DATA, effects={"cross": False}, **settings)
    assert (publish(chain.table(), tmp_path, DATA, commands.predict, **settings).drivers().rivals == 0).all()
