"""STANet's components against naive loops, and the network as a whole on planted category demand."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from torch.nn import functional

from rayforecast.models.stanet.attention import GraphAttention, PlanAttention, VariableAttention
from rayforecast.models.stanet.network import Bypass
from rayforecast.models.stanet.options import STANetOptions
from rayforecast.panel.panel import Covariate
from tests.support.networks import data_spec, linked_panel, trained, untrained


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def close(actual, expected):
    torch.testing.assert_close(actual, expected, atol=1e-4, rtol=1e-4)


def scrambled(module):
    for parameter in module.parameters():
        parameter.data.normal_()
    return module


def with_parents(sales, **labels):
    """A panel in which each keyword is a parent column, given as each row's number in it."""
    parents = []
    for index in labels.values():
        sums = [np.nansum(sales[index == label], axis=0) for label in range(index.max() + 1)]
        parents.append(Covariate(np.array(sums, np.float32), index.astype(np.int32)))
    series = {name: index.astype(str) for name, index in labels.items()}
    return linked_panel(sales, series=series, parents=tuple(parents))


def small(depth=2, branded=True, **options):
    """An untrained network and its inputs. The first series is only 10 days old."""
    sales = np.random.default_rng(0).poisson(6, (8, 100)).astype(float)
    sales[0, :83] = np.nan
    tree = {f"level{level}": np.arange(8) // max(4 >> level, 2) for level in range(depth)}
    linked = with_parents(sales, **tree, **({"maker": np.arange(8) % 2} if branded else {}))
    spec = data_spec(categories=list(tree), brand="maker" if branded else None)
    return untrained("stanet", linked, spec, **options)


def test_when_graph_attention_runs_then_it_follows_equations_1_and_2_over_linked_nodes():
    layer, values = scrambled(GraphAttention(nodes=3, heads=2, features=4)), torch.randn(3, 2, 3)
    linked = torch.tensor([[1.0, 1, 1], [1, 0, 0], [1, 1, 0]])
    output = layer(values, linked)
    for time, item in np.ndindex(2, 3):
        total, nodes = 0, linked[:, item].nonzero().flatten()
        for head in range(2):
            features = values[:, time, item, None] * layer.transform[head]
            scores = [layer.scorer[:, head].flatten() @ torch.cat([features[0], features[j]]) for j in nodes]
            weights = (functional.leaky_relu(torch.stack(scores), 0.2) + layer.edge_bias[nodes, head]).exp()
            total = total + weights / weights.sum() @ features[nodes]
        close(output[time, item], functional.elu(total / 2))


def test_when_plans_are_attended_then_each_head_takes_a_weighted_mean_of_the_linked_nodes():
    layer, plans = scrambled(PlanAttention(nodes=3, heads=2, plans=2, width=4)), torch.randn(2, 3, 5, 2)
    linked, state = torch.tensor([[1.0, 1, 1], [1, 0, 1]]), torch.randn(2, 4)
    output = layer(plans, linked, state).unflatten(2, (2, 2))
    for item, time, head in np.ndindex(2, 5, 2):
        nodes = linked[item].nonzero().flatten()
        values = plans[item, nodes, time]
        scores = layer.item.weight[head] @ state[item] + values @ layer.node.weight[head]
        weights = (functional.leaky_relu(scores, 0.2) + layer.edge_bias[nodes, head]).exp()
        close(output[item, time, head], weights / weights.sum() @ values)


def test_when_temporal_attention_runs_then_each_variable_weighs_its_own_seen_history():
    layer, states = scrambled(VariableAttention(context=5, variables=3)), torch.randn(5, 2, 3)
    seen = torch.tensor([[1.0, 1, 1, 1, 1], [0, 0, 1, 0, 1]]).T
    context = layer(states, seen)
    for item, i in np.ndindex(2, 3):
        history, times = states[:, item, i], seen[:, item].nonzero().flatten()
        scores = [
            layer.likeness[i] * history[t] * history[-1]
            + layer.size[i] * history[t]
            + layer.lag_bias[t, 0, i]
            for t in times
        ]
        weights = torch.stack(scores).exp()
        close(context[item, i], weights / weights.sum() @ history[times])


def test_when_untrained_then_the_bypass_is_the_seasonal_mean_with_unseen_periods_at_one():
    sales, seen = torch.rand(1, 10), torch.tensor([[0.0] + [1] * 9])
    filled = torch.cat([torch.ones(1), sales[0, 1:]])
    expected = torch.stack([filled[(10 + step) % 7 :: 7].mean() for step in range(9)])
    close(Bypass(10, 9, season=7)(sales, seen)[0], expected)
    close(Bypass(10, 9, season=52)(sales, seen)[0], filled.mean().expand(9))


def test_when_the_mix_moves_then_the_forecast_is_that_blend_of_network_and_autoregression():
    network, batch = small(loss="mse")
    bypass = scrambled(network.eval().bypass)
    bypass.mix.data.fill_(50)
    neural = network(batch).mean
    bypass.mix.data.fill_(math.log(1 / 3))
    linear = torch.stack([weights @ batch.sales[1] for weights in bypass.start + bypass.change]) + bypass.bias
    close(network(batch).mean[1], 0.25 * neural[1] + 0.75 * linear)


@pytest.mark.parametrize(
    ("ablation", "read"),
    [("no bypass", [0, 1, 2]), ("no category", [2]), ("no brand", [0, 1]), ("no structure", [])],
)
def test_when_edges_are_ablated_then_just_the_other_parents_are_read(ablation, read):
    network, batch = small(**STANetOptions.ABLATIONS[ablation])
    before = network.eval()(batch).mean
    changed = [replace(batch, parents=batch.parents + torch.eye(3)[parent, :, None]) for parent in range(3)]
    assert [parent for parent in range(3) if not torch.equal(network(changed[parent]).mean, before)] == read


def test_when_padding_or_a_missing_parent_holds_other_values_then_the_forecast_is_the_same():
    network, batch = small()
    batch.has_parent[:, 2] = 0
    junk = 5 * (1 - batch.seen)
    parents = batch.parents + junk[:, None] + 5 * (1 - batch.has_parent[..., None])
    changed = replace(batch, sales=batch.sales + junk, parents=parents)
    assert junk.any() and torch.equal(network.eval()(changed).mean, network(batch).mean)


@pytest.mark.parametrize(("depth", "branded"), [(0, True), (1, False), (5, True)])
def test_when_the_tree_has_any_shape_then_all_that_is_built_learns_also_in_bfloat16(depth, branded):
    network, batch = small(depth, branded)
    with torch.autocast("cpu", torch.bfloat16):
        loss = network.loss(batch, network(batch))
    loss.backward()
    assert [name for name, p in network.named_parameters() if not 0 < p.grad.abs().sum() < math.inf] == []


def test_when_the_job_has_no_tree_and_no_brand_then_the_keys_to_add_are_named():
    assert STANetOptions().lacks(data_spec()) == "data.categories or data.brand"
    assert STANetOptions().lacks(data_spec(brand="maker")) is None
    assert STANetOptions().lacks(data_spec(categories=["aisle"])) is None
    assert STANetOptions(category=False, brand=False).lacks(data_spec()) is None


@pytest.mark.slow
def test_when_noisy_items_follow_their_category_then_structure_brings_the_forecast_nearer_to_demand():
    rng = np.random.default_rng(0)
    category, level = np.arange(600) // 30, np.zeros((20, 200))
    for day in range(1, 200):
        level[:, day] = 0.95 * level[:, day - 1] + rng.normal(0, 0.2, 20)
    demand = np.exp(level)[category]
    linked = with_parents(rng.poisson(demand * rng.gamma(1, 1, demand.shape)), aisle=category)
    spec, errors = data_spec(categories=["aisle"]), []
    for options in ({}, STANetOptions.ABLATIONS["no structure"]):
        model = trained("stanet", linked, spec, 160, 100, batch_size=96, **options)
        means = [model.predict(linked.until(day)).forecast.mean[:, 0] for day in range(160, 200, 4)]
        errors.append(np.mean((np.transpose(means) - demand[:, 160::4]) ** 2))
    assert errors[0] < 0.85 * errors[1]
