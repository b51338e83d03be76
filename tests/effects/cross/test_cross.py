"""Cross effects that are planted in a synthetic chain, and what the fitted chain makes of a changed plan."""

from dataclasses import replace

import numpy as np
import pyarrow as pa
import pytest

from rayforecast.effects.chain import EffectChain, after_blending
from rayforecast.effects.cross.borrowing import borrowing_columns
from rayforecast.effects.cross.markets import Circles, Markets
from rayforecast.effects.cross.response import CrossEffects
from rayforecast.panel.linked import LinkedPanel
from rayforecast.panel.panel import Covariate
from rayforecast.platform.storage.folder import Folder
from tests.support.chains import Chain
from tests.support.networks import data_spec
from tests.support.shelves import HORIZON, LIFT, ROLES, Shelves

SPEC = data_spec(**ROLES, price="price")


class Fitted:
    def __init__(self, chain, folder, panel=None):
        self.chain, self.panel = chain, panel or chain.panel()
        self.effects = EffectChain(SPEC, Folder(str(folder)), ("calendar",)).fit(
            LinkedPanel.alone(self.panel)
        )
        self.before = self.factor()

    def factor(self):
        linked = LinkedPanel.alone(replace(self.panel, known=self.chain.known()))
        return after_blending(self.effects.remove(linked).factors)[: len(self.chain.shelf)]

    def promoting(self, items):
        """[items, H]: the forecasts with those items promoted in the first week, against those without."""
        self.chain.promo[items, self.chain.now] = True
        found = self.factor() / self.before
        self.chain.promo[items, self.chain.now] = False
        return found


def test_when_a_shelf_competes_then_rivals_lose_what_was_planted_and_other_shelves_nothing(tmp_path):
    chain = Shelves().compete(0.7)
    moved = Fitted(chain, tmp_path).promoting([0])
    lost = (1 + (LIFT - 1) * chain.level[0, 0] / chain.level[:5].sum()) ** -0.7
    assert moved[1:5, 0] == pytest.approx(lost, abs=0.035) and lost < 0.85
    assert moved[0, 0] == pytest.approx(LIFT * lost, rel=0.07)
    assert moved[5:] == pytest.approx(1, abs=0.005)


def test_when_a_whole_shelf_is_promoted_then_its_gain_saturates(tmp_path):
    chain = Shelves().compete(0.7)
    moved = Fitted(chain, tmp_path).promoting(range(5))
    assert np.average(moved[:5, 0], weights=chain.level[:5, 0]) == pytest.approx(LIFT**0.3, rel=0.12)


def test_when_items_on_other_shelves_go_together_or_compete_then_only_those_pairs_move(tmp_path):
    chain = Shelves()
    chain.factor[[7, 12]] *= chain.lift[0] ** np.array([[0.6], [-0.5]])
    moved = Fitted(chain, tmp_path).promoting([0])[:, 0]
    assert moved[[7, 12]] == pytest.approx([LIFT**0.6, LIFT**-0.5], rel=0.07)
    assert np.delete(moved, [0, 7, 12]) == pytest.approx(1, abs=0.01)


def test_when_one_shelf_is_stocked_up_on_then_its_next_week_dips_and_no_others_does(tmp_path):
    chain = Shelves()
    chain.factor[:5, 1:] *= np.maximum(chain.lift[:5, :-1] / chain.lift[:5, 1:], 1) ** -0.5
    moved = Fitted(chain, tmp_path).promoting(slice(None))
    assert moved[:5, 1] == pytest.approx(LIFT**-0.5, rel=0.1)
    assert moved[5:, 1:] == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("seed", range(8))
def test_when_nothing_is_planted_then_other_items_move_by_under_3_percent_of_the_gain(seed, tmp_path):
    chain = Shelves(seed, width=8, weeks=[104, 40][seed % 2])
    fitted = Fitted(chain, tmp_path)
    for item in range(0, 24, 3):
        units = np.abs(fitted.promoting([item]) - 1).sum(axis=1) * chain.level[:, 0]
        assert np.delete(units, item).sum() < 0.03 * units[item]


def test_when_an_offer_always_falls_in_another_items_season_then_the_two_are_no_pair(tmp_path):
    chain = Shelves(weeks=156)
    feast = np.isin(np.arange(156 + HORIZON) % 52, [48, 49])
    chain.promo[0], chain.price[0] = feast, 1
    chain.factor[7] *= np.where(feast, 3, 1)
    assert Fitted(chain, tmp_path).promoting([0])[7, 0] == pytest.approx(1, abs=0.02)


def test_when_a_rival_is_not_listed_then_its_offer_takes_nothing(tmp_path):
    chain = Shelves().compete()
    panel, listed = chain.panel(), np.ones(chain.promo.shape, np.float32)
    listed[0, chain.now :] = 0
    fitted = Fitted(chain, tmp_path, replace(panel, listed=Covariate(listed, panel.known["promo"].index)))
    assert (fitted.promoting([0])[1:] == 1).all() and fitted.promoting([1])[2, 0] < 0.9


def test_when_any_prices_rise_by_one_percentage_then_none_of_those_forecasts_does(tmp_path):
    chain = Shelves().compete(0.95)
    # Item 1 gains more from a dearer item 0 than it loses by its own price.
    chain.factor[1] *= chain.lift[0] ** -0.8 * chain.price[1] ** 1.5
    chain.factor[:, 1:] *= np.maximum(chain.lift[:, :-1] / chain.lift[:, 1:], 1) ** -0.6
    fitted, random, ahead = Fitted(chain, tmp_path), np.random.default_rng(0), slice(chain.now, None)
    assert fitted.effects.cross.rivalry.partner_slopes[1].min() < -0.5
    for share in (0.1, 0.5, 0.9, 1) * 5:
        chain.price[:, ahead] = random.choice([0.7, 1, 1.2], (15, HORIZON))
        before, raised = fitted.factor(), random.random((15, HORIZON)) < share
        chain.price[:, ahead] *= np.where(raised, random.uniform(1.01, 1.5), 1)
        assert (fitted.factor()[raised] <= before[raised] * (1 + 1e-5)).all()


def test_when_the_plan_ahead_differs_then_the_fit_does_not():
    chain = Shelves().compete()
    panel = chain.panel()
    chain.promo[:, chain.now :], chain.price[:, chain.now :] = True, 0.01
    one, other = (CrossEffects.fit(each, SPEC) for each in (panel, replace(panel, known=chain.known())))
    assert np.array_equal(one.multiplier(panel).past, other.multiplier(panel).past)


def test_when_no_column_differs_between_the_items_of_a_store_then_nothing_is_fitted():
    panel, spec = Shelves().panel(), data_spec(**ROLES)
    store = np.int32(panel.series["store"].to_pylist())
    shared = {name: replace(column, index=store) for name, column in panel.known.items()}
    assert CrossEffects.applies(panel, spec)
    assert not CrossEffects.applies(replace(panel, known=shared), spec)


@pytest.mark.parametrize(
    ("roles", "markets"),
    [
        ({"keys": ["store", "item"]}, [0, 0, 1, 1]),
        ({"keys": ["item", "store"], "group": ["store"]}, [0, 0, 1, 1]),
        ({"keys": ["store", "maker", "item"], "group": ["region"]}, [0, 0, 1, 1]),
        ({"keys": ["code"]}, [0, 0, 0, 0]),
    ],
)
def test_when_keys_name_a_place_and_an_item_then_a_market_is_one_place(roles, markets):
    columns = {"store": "aabb", "item": "xyxy", "maker": "mnmn", "region": "rrrr", "code": "1234"}
    series = pa.table({name: list(labels) for name, labels in columns.items()})
    assert Markets.of(series, data_spec(**roles)).market.tolist() == markets


def test_when_items_have_shelves_and_brands_then_each_circle_presses_with_its_own_members():
    series = pa.table({"shelf": list("aaaab"), "brand": ["x", "x", None, None, "x"]})
    circles = Circles.of(series, data_spec(categories=["shelf"], brand="brand"), np.zeros(5, int))
    # Each sells 1, and its offer would add a power of 2.
    gains = np.float32([[1], [2], [4], [8], [16]])
    shelf, store, brand = (np.expm1(x[:, 0]) for x in circles.pressures(np.log1p(gains), np.ones_like(gains)))
    assert 4 * shelf == pytest.approx([14, 13, 11, 7, 0], abs=1e-4)
    assert 5 * store == pytest.approx([16, 16, 16, 16, 15], abs=1e-4)
    assert 2 * brand == pytest.approx([2, 1, 0, 0, 0], abs=1e-4)


@pytest.mark.parametrize("days", [2, 7, 21])
def test_when_an_offer_lasts_some_days_then_it_opens_for_a_week_and_dips_in_proportion(days):
    pull = np.float32([[0] * 30 + [1] * days + [0] * 30])
    opening, dip, _ = (each[0] for each in borrowing_columns(pull, 7))
    assert np.flatnonzero(opening).tolist() == list(range(30, 30 + min(days, 7)))
    assert np.flatnonzero(dip).tolist() == list(range(30 + days, 37 + days))
    assert dip.sum() == pytest.approx(min(days, 7))


def test_when_strong_offers_last_from_a_day_to_weeks_and_borrow_nothing_then_no_opening_or_dip_is_found():
    chain, random = Chain(years=2, items=20), np.random.default_rng(0)
    lengths = random.choice([1, 2, 3, 21], (20, 200)) * np.tile([4, 1], 100)
    on = np.stack([np.tile([0, 1], 100).repeat(each)[: len(chain.dates)] for each in lengths])
    chain.known["promo"] = Covariate(on.astype(np.float32), np.arange(20, dtype=np.int32))
    chain.factor *= 6.0**on
    found = CrossEffects.fit(chain.panel(), data_spec(keys=["store", "item"], known=["promo"]))
    assert np.abs(found.borrowed).max() < 0.02


def test_when_two_items_of_hundreds_are_stocked_up_on_then_their_dip_is_still_found():
    chain = Shelves(shelves=40, width=10)
    few = [17, 230]
    chain.factor[few, 1:] *= np.maximum(chain.lift[few, :-1] / chain.lift[few, 1:], 1) ** -0.7
    dips = CrossEffects.fit(chain.panel(), SPEC).borrowed[:400, 1]
    assert dips[few] == pytest.approx(-0.7, abs=0.2) and np.delete(dips, few).mean() > -0.01
