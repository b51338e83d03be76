"""Each test plants an effect in synthetic sales, and trains a network with one of its parts and without.

The network must learn the effect with the part, and fail to without it, on the same small budget.
"""

from dataclasses import replace

import numpy as np
import pytest
from torch.nn import functional

from rayforecast.models.registry import options_class
from rayforecast.models.sdpanet import network as sdpanet
from rayforecast.models.sdpanet.options import SDPANetOptions
from rayforecast.models.stanet.attention import VariableAttention
from rayforecast.panel.blocks import Subsets
from rayforecast.panel.panel import Covariate
from tests.support.networks import data_spec, linked_panel, squared_error, trained, with_baseline

pytestmark = pytest.mark.slow

DAYS, TRAINED_TO = 200, 170


def led_by_a_signal(lag, rows=32):
    """Sales are 10 or 30, as an observed coin fell `lag` days before. Guessing leaves an error of 100."""
    signal = np.random.default_rng(0).random((rows, DAYS + lag)) < 0.5
    return linked_panel(10 + 20 * signal[:, :DAYS], horizon=1, observed={"signal": signal[:, lag:]})


def in_blocks(linked, size):
    rows = np.arange(len(linked.panel), dtype=np.int32).reshape(-1, size)
    return replace(linked, subsets=Subsets(rows, np.array([0]), np.zeros((1, *rows.shape), np.int8)))


def error(name, linked, **options):
    model = trained(name, linked, data_spec(observed=list(linked.panel.observed)), TRAINED_TO, **options)
    return squared_error(model, linked, range(TRAINED_TO, DAYS, 6))


def test_when_one_past_day_foretells_sales_then_the_transformer_finds_it_only_by_attention(monkeypatch):
    options = {"steps": 150, "batch_size": 64, "width": 16, "context": 12, "patch": 1, "learning_rate": 0.02}
    assert error("transformer", led_by_a_signal(9), **options) < 20
    attend = functional.scaled_dot_product_attention

    def evenly(query, *others, **named):
        return attend(0 * query, *others, **named)

    monkeypatch.setattr(functional, "scaled_dot_product_attention", evenly)
    assert error("transformer", led_by_a_signal(9), **options) > 40


def test_when_one_past_day_foretells_sales_then_stanet_finds_it_only_by_temporal_attention(monkeypatch):
    options = {"steps": 200, "batch_size": 96, "width": 16, "recurrent": 8, "context": 14, "weight_decay": 0}
    options |= {"learning_rate": 0.04, "category": False, "brand": False}
    assert error("stanet", led_by_a_signal(10, rows=64), **options) < 20
    attend = VariableAttention.forward

    def evenly(self, states, seen):
        # The optimiser wants a gradient for every weight, so the attention still runs, to no effect.
        return states.mean(0) + 0 * attend(self, states, seen)

    monkeypatch.setattr(VariableAttention, "forward", evenly)
    assert error("stanet", led_by_a_signal(10, rows=64), **options) > 40


def test_when_one_past_day_foretells_sales_then_sdpanet_finds_it_only_by_hierarchical_attention():
    linked = in_blocks(led_by_a_signal(10), 8)
    options = {"steps": 100, "batch_size": 8, "width": 8, "filters": 8, "readout": 16, "context": 12}
    options |= {"patch": 1, "regression": "none", "alignment": 0, "learning_rate": 0.02}
    assert error("sdpanet", linked, **options) < 20
    assert error("sdpanet", linked, **options, **SDPANetOptions.ABLATIONS["no hierarchical attention"]) > 40


def test_when_a_flagged_member_leads_its_block_then_sdpanet_follows_it_only_by_a_dynamic_kernel(monkeypatch):
    # One layer, since a stack of plain convolutions can also learn to weigh cells by their content.
    monkeypatch.setattr(sdpanet, "STAGES", 1)
    random = np.random.default_rng(0)
    coins = random.random((8, 4, DAYS + 1)) < 0.5
    flags = random.integers(4, size=(8, 1, DAYS + 1)) == np.arange(4)[:, None]
    sales = 10 + 20 * (coins & flags).any(axis=1).repeat(4, axis=0)
    observed = {"coin": coins.reshape(32, -1)[:, 1:], "flag": flags.reshape(32, -1)[:, 1:]}
    linked = in_blocks(linked_panel(sales[:, :-1], horizon=1, observed=observed), 4)
    options = {"steps": 150, "batch_size": 16, "width": 8, "readout": 16, "context": 2, "patch": 1}
    options |= {"regression": "none", "alignment": 0, "learning_rate": 0.03, "dropout": 0}
    assert error("sdpanet", linked, **options) < 20
    assert error("sdpanet", linked, **options, **SDPANetOptions.ABLATIONS["no dynamic kernel"]) > 40


@pytest.mark.parametrize(
    ("name", "options", "ablation"),
    [
        ("stanet", {"batch_size": 64, "width": 16, "recurrent": 4}, "no structure"),
        (
            "sdpanet",
            {"batch_size": 32, "block": 2, "readout": 16, "width": 4, "filters": 4},
            "autoregression",
        ),
    ],
)
def test_when_a_rivals_price_cut_halves_sales_then_only_the_graph_or_the_subset_foresees_it(
    name, options, ablation
):
    """Items come in pairs, and sell 30, or 15 while the other is cheap. Guessing leaves an error of 47."""
    cheap, pair = np.random.default_rng(0).random((32, DAYS + 1)) < 0.3, np.arange(32, dtype=np.int32) // 2
    sales = np.where(cheap[np.arange(32) ^ 1, :DAYS], 15, 30)
    parent = Covariate(sales.reshape(16, 2, -1).sum(axis=1, dtype=np.float32), pair)
    linked = in_blocks(linked_panel(sales, 1, series={"kind": pair.astype(str)}, parents=(parent,)), 2)
    linked = replace(linked, price=Covariate(np.where(cheap, 1.5, 2).astype(np.float32), np.arange(32)))
    options, spec = (
        options | {"context": 4, "learning_rate": 0.06, "steps": 80},
        data_spec(categories=["kind"]),
    )
    errors = [
        squared_error(trained(name, linked, spec, TRAINED_TO, **options, **each), linked, range(170, DAYS, 6))
        for each in ({}, options_class(name).ABLATIONS[ablation])
    ]
    assert errors[0] < 10 and errors[1] > 35


def test_when_a_cell_beyond_the_kernels_reach_leads_its_map_then_asfc_follows_it_only_by_attention():
    coins = np.random.default_rng(0).random((32, 1, DAYS + 1)) < 0.5
    leaders, followers = 0.1 + 0.2 * coins[..., 1:], (10 + 20 * coins[..., :-1]).repeat(3, axis=1)
    linked = linked_panel(np.hstack([leaders, followers]).reshape(-1, DAYS), horizon=1, map_cells=4)
    linked = with_baseline(linked)
    options = {"steps": 120, "batch_size": 32, "cells": 2, "kernel": 1, "encoder_decoder": False}
    options |= {"context": 2, "patch": 1, "layers": 1, "dropout": 0, "learning_rate": 0.03}
    assert error("asfc", linked, **options) < 20
    assert error("asfc", linked, **options, attention=False) > 40


def test_when_an_unusual_day_foretells_the_next_then_pcan_times_it_only_by_rectification():
    # A spike every nine days, which no weekday explains. Guessing leaves an error of 40.
    linked = linked_panel(10 + 20 * ((np.arange(DAYS) + np.arange(45)[:, None]) % 9 == 0), horizon=1)
    options = {"steps": 300, "batch_size": 64, "width": 16, "context": 12, "patch": 12, "augmentation": False}
    options |= {"guidance": 1, "learning_rate": 0.02, "dropout": 0, "weight_decay": 0}
    assert error("pcan", linked, **options) < 8
    assert error("pcan", linked, **options, rectification=False) > 20
