"""What holds for every network, in every preset and ablation."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import torch

from rayforecast.models.config import ModelConfig
from rayforecast.models.contract import build_model
from rayforecast.models.network import deviance, pinball
from rayforecast.models.registry import NETWORKS, options_class
from rayforecast.panel.blocks import Subsets
from rayforecast.panel.panel import Covariate
from rayforecast.training.optimisers import make_optimisers
from tests.support.networks import covariate, data_spec, linked_panel, trained, untrained, with_baseline

ROWS, DAYS, HORIZON = 32, 90, 6
SPEC = data_spec(known=["promo"], observed=["visits"], events=["cases"], categories=["dept"], brand="brand")
SMALL = {"asfc": {"cells": 4, "batch_size": 2}}
VARIANTS = [(name, change) for name in NETWORKS for change in [{}, *options_class(name).ABLATIONS.values()]]


def panel_for(name, rows=ROWS, **options):
    """Two maps, or blocks in which neighbours pair up, as the network needs."""
    random, needs = np.random.default_rng(0), options_class(name)(**options).needs()
    promo = random.random((rows, DAYS + HORIZON)) < 0.2
    sales = random.poisson(random.uniform(2, 9, (rows, 1)) * (1 + promo[:, :DAYS])).astype(np.float32)
    sales[1, :70] = np.nan
    links = {"parents": (covariate(np.nansum(sales, axis=0), rows), covariate(sales[::2].sum(axis=0), rows))}
    if needs.grid:
        links["map_cells"] = needs.grid.cells**2
    if needs.blocks:
        blocks = np.arange(rows).reshape(-1, needs.blocks.size)
        links["subsets"] = Subsets(blocks, np.array([30]), (blocks % needs.blocks.size | 1)[None])
    observed = {"visits": random.random((rows, DAYS)), "cases": np.arange(DAYS)}
    labels = {"dept": ["a", "b"] * (rows // 2), "brand": ["x"] * rows}
    linked = linked_panel(sales, HORIZON, {"promo": promo}, observed, labels, **links)
    if needs.plans:
        # Two stores, whose series are no neighbours of each other.
        total, *parents = (
            Covariate(each.values[[0] * (rows // size)], np.arange(rows) // size)
            for each, size in zip((linked.total, *linked.parents), (16, 8, 4), strict=True)
        )
        linked = replace(linked, total=total, parents=tuple(parents))
    return with_baseline(linked) if needs.corrects else linked


@cache
def briefly_trained(name):
    options = {"batch_size": 8, **SMALL.get(name, {})}
    linked = panel_for(name, **options)
    return trained(name, linked, SPEC, DAYS, steps=6, **options), linked


def take_step(network, inputs, options):
    network.loss(inputs, network(inputs)).backward()
    for optimiser in make_optimisers(network, options):
        for group in optimiser.param_groups:
            group["lr"] = options.learning_rate
        optimiser.step()


@pytest.mark.parametrize(("name", "change"), VARIANTS, ids=str)
def test_when_trained_then_every_parameter_gets_a_gradient(name, change):
    options = {**SMALL.get(name, {}), **change}
    network, inputs = untrained(name, panel_for(name, **options), SPEC, origin=60, **options)
    # Weights that start at zero hide those behind them until they have moved.
    for _ in range(3):
        network.zero_grad()
        take_step(network, inputs, options_class(name)(**options))
    assert [key for key, weight in network.named_parameters() if not 0 < weight.grad.norm() < np.inf] == []


@pytest.mark.slow
@pytest.mark.parametrize("name", NETWORKS)
def test_when_the_preset_is_paper_then_it_builds_at_its_size_and_a_step_moves_it(name):
    options = options_class(name)(preset="paper")
    assert {key: getattr(options, key) for key in options.PAPER} == options.PAPER
    rows = options.needs().grid.cells ** 2 if options.needs().grid else 8
    network, inputs = untrained(name, panel_for(name, rows, preset="paper"), SPEC, preset="paper")
    before = network.head.output.weight.clone()
    take_step(network, inputs, options)
    assert not torch.equal(before, network.head.output.weight)
    assert all(weight.isfinite().all() for weight in network.parameters())


@pytest.mark.parametrize("name", NETWORKS)
def test_when_saved_and_loaded_then_forecasts_agree_and_quantiles_are_ordered(name):
    model, linked = briefly_trained(name)
    loaded = build_model(ModelConfig.model_validate_json(model.config.model_dump_json()), model.save())
    first, second = model.predict(linked), loaded.predict(linked)
    np.testing.assert_array_equal(first.forecast.quantiles, second.forecast.quantiles)
    assert first.served.all()
    assert (np.diff(first.forecast.quantiles) >= 0).all()
    assert first.forecast.mean.mean() == pytest.approx(np.nanmean(linked.panel.sales), rel=0.3)


@pytest.mark.parametrize("name", NETWORKS)
def test_when_other_blocks_change_then_a_forecast_does_not(name):
    model, linked = briefly_trained(name)
    sales = linked.panel.sales.copy()
    sales[16:] = sales[16:, ::-1] * 7
    other = replace(linked, panel=replace(linked.panel, sales=sales))
    changed = model.predict(other if linked.expected is None else with_baseline(other)).forecast.mean
    np.testing.assert_allclose(changed[:16], model.predict(linked).forecast.mean[:16], rtol=1e-5)
    assert changed[16:].mean() > 3 * changed[:16].mean()


def test_when_a_loss_is_minimised_then_it_finds_the_mean_or_the_quantile():
    sample = torch.tensor([0.0, 0, 0, 1, 1, 2, 3, 5, 9, 29])
    guesses = torch.arange(0.1, 30, 0.1)[:, None]
    assert guesses[deviance(guesses, sample).mean(1).argmin()] == pytest.approx(5.0, abs=1e-4)
    losses = pinball(guesses[..., None], sample, torch.tensor([0.75])).mean(1)
    assert guesses[losses.argmin()] == pytest.approx(
        np.quantile(sample, 0.75, method="inverted_cdf"), abs=1e-4
    )


@pytest.mark.parametrize("before", [0, np.nan, np.arange(1, 9)[:, None]], ids=["zero", "empty", "by series"])
def test_when_a_column_never_moved_in_training_then_its_later_values_move_no_forecast(before):
    sales, column = np.random.default_rng(0).poisson(20, (8, 100)), np.full((8, 107), before, np.float32)
    still = linked_panel(sales, known={"markdown": column})
    moving = linked_panel(sales, known={"markdown": np.where(np.arange(107) < 90, column, 5000)})
    model = trained("mlp", moving, data_spec(known=["markdown"]), 80, steps=5)
    np.testing.assert_array_equal(model.predict(moving).forecast.mean, model.predict(still).forecast.mean)
