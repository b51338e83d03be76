from dataclasses import replace

import numpy as np
import pytest
import safetensors.torch
import torch

from rayforecast.models.contract import build_model
from rayforecast.panel.blocks import Subsets
from rayforecast.panel.neighbours import PRICE_MOVE, NeighbourPlans
from rayforecast.panel.panel import Covariate
from tests.support.networks import covariate, data_spec, linked_panel, make_config, untrained

DAYS, HORIZON, CONTEXT, SPAN = 260, 3, 5, 182
SPEC = data_spec(known=["promo"], brand="brand")
BRAND = np.array([0, 0, 0, 1, 1, 2], np.int32)


def shelf():
    """Six items with promotions and prices. The second starts late, and the last is alone in its brand."""
    random = np.random.default_rng(0)
    sales = random.poisson(np.arange(2, 8)[:, None], (6, DAYS)).astype(np.float32)
    sales[1, :200] = np.nan
    brands = Covariate(np.stack([np.nansum(sales[each == BRAND], axis=0) for each in range(3)]), BRAND)
    known, labels = {"promo": random.random((6, DAYS + HORIZON)) < 0.3}, {"brand": BRAND.astype(str)}
    price = covariate(random.uniform(1, 2, (6, DAYS + HORIZON)), 6)
    return linked_panel(sales, HORIZON, known, series=labels, parents=(brands,), price=price)


def read(linked, origin, since=0):
    plans = NeighbourPlans(linked, make_config("stanet", shelf(), SPEC).encoding, CONTEXT, since)
    return plans(np.arange(len(linked.panel)), np.full(len(linked.panel), origin))


def test_when_prices_move_then_a_series_reads_the_others_by_their_share_of_the_nodes_sales():
    linked, origin = shelf(), 240
    own, rest = read(linked, origin)
    logs = np.log(linked.price.values)
    for place, period in enumerate(range(origin - CONTEXT, origin + HORIZON)):
        before = slice(period - HORIZON - SPAN + 1, period - HORIZON + 1)
        moves = np.arcsinh((logs[:, period] - logs[:, before].mean(axis=1)) / PRICE_MOVE)
        weights = np.nanmean(linked.panel.sales[:, before], axis=1)
        np.testing.assert_allclose(own[:, place, -1], moves, atol=1e-3)
        for row, node in np.ndindex(6, 2):
            members = BRAND[row] == BRAND if node else np.ones(6, bool)
            others = sum(moves[each] * weights[each] for each in np.flatnonzero(members) if each != row)
            assert rest[row, node, place, -1] == pytest.approx(others / weights[members].sum(), abs=1e-3)


@pytest.mark.parametrize("origin", [1, 4, 199, 202, 257])
def test_when_the_future_or_the_distant_past_is_cut_off_then_the_plans_are_the_same(origin):
    for whole, cut in zip(read(shelf(), origin), read(shelf().until(origin), origin, origin), strict=True):
        np.testing.assert_allclose(cut, whole, atol=1e-5)


def test_when_some_series_are_taken_then_they_still_read_all_their_neighbours():
    some = shelf().take(np.array([1, 2, 4])).take(np.array([0, 2])).until(DAYS)
    np.testing.assert_array_equal(read(some, DAYS)[1], read(shelf(), DAYS)[1][[1, 4]])


@pytest.mark.parametrize("name", ["stanet", "sdpanet"])
def test_when_a_price_changes_ahead_then_a_network_moves_its_neighbours_and_not_the_item(name):
    subsets = Subsets(np.arange(6, dtype=np.int32)[None], np.array([0]), np.zeros((1, 1, 6), np.int8))
    linked = replace(shelf(), subsets=subsets)
    network, _ = untrained(name, linked, SPEC)
    weights = {key: each + 0.05 * torch.randn_like(each) for key, each in network.state_dict().items()}
    model = build_model(make_config(name, linked, SPEC), safetensors.torch.save(weights))
    prices = linked.price.values.copy()
    prices[0, DAYS:] *= 2
    dearer = replace(linked, price=covariate(prices, 6))
    ratio = model.predict(dearer).forecast.mean / model.predict(linked).forecast.mean
    assert (np.abs(ratio - 1).max(axis=1) > 1e-5).tolist() == [False] + [True] * 5
