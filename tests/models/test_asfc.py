from dataclasses import replace
from itertools import product

import numpy as np
import pytest
import torch

from rayforecast.models.asfc.layers import CellAttention, ConvLSTM
from rayforecast.models.asfc.options import ASFCOptions
from rayforecast.models.network import Prediction
from rayforecast.models.options import Grid
from tests.support.maps import Chain, random_chain
from tests.support.networks import data_spec, squared_error, trained, untrained, with_baseline


def convolve(layer, image):
    """[channels, rows, columns], one output cell and one tap at a time."""
    _, rows, columns = image.shape
    result = torch.zeros(len(layer.weight), rows, columns)
    for row, column, down, across in product(range(rows), range(columns), (-1, 0, 1), (-1, 0, 1)):
        if 0 <= row + down < rows and 0 <= column + across < columns:
            result[:, row, column] += (
                layer.weight[..., down + 1, across + 1] @ image[:, row + down, column + across]
            )
    return result if layer.bias is None else result + layer.bias[:, None, None]


def attend(layer, image, occupied):
    to_query, to_key, to_value = layer.project.weight.chunk(3)
    cells = list(image.flatten(1).T)
    others = [cell for cell, has_stores in zip(cells, occupied, strict=True) if has_stores] or cells
    refined = []
    for cell in cells:
        scores = [((to_query @ cell) @ (to_key @ other) / len(to_key) ** 0.5).exp() for other in others]
        context = sum(score * (to_value @ other) for score, other in zip(scores, others, strict=True))
        refined.append(cell + layer.output(context / sum(scores)))
    return torch.stack(refined, 1).reshape(image.shape)


@torch.no_grad()
def test_when_cells_attend_then_it_matches_a_loop_over_the_occupied_ones():
    torch.manual_seed(0)
    layer, maps = CellAttention(4, 3), 3 * torch.randn(2, 4, 2, 3)
    occupied = torch.tensor([[1, 0, 1, 1, 0, 0], [0] * 6]).bool()
    expected = torch.stack([attend(layer, *pair) for pair in zip(maps, occupied, strict=True)])
    torch.testing.assert_close(layer(maps, occupied), expected)


@pytest.mark.parametrize("attention", [False, True])
@torch.no_grad()
def test_when_a_convlstm_runs_then_it_matches_a_loop_over_shis_equations(attention):
    torch.manual_seed(0)
    layer = ConvLSTM(2, 3, 3, CellAttention(3, 2) if attention else None)
    layer.peepholes.normal_()
    sequence, occupied = 2 * torch.randn(3, 2, 2, 3, 4), torch.rand(2, 12) < 0.6
    states = layer(sequence, occupied)
    for number in range(2):
        hidden = memory = torch.zeros(3, 3, 4)
        for step, image in enumerate(sequence[:, number]):
            i, f, c, o = (convolve(layer.from_input, image) + convolve(layer.from_state, hidden)).chunk(4)
            i, f = (
                torch.sigmoid(i + layer.peepholes[0] * memory),
                torch.sigmoid(f + layer.peepholes[1] * memory),
            )
            memory = f * memory + i * torch.tanh(c)
            hidden = torch.sigmoid(o + layer.peepholes[2] * memory) * torch.tanh(memory)
            hidden = attend(layer.attention, hidden, occupied[number]) if attention else hidden
            torch.testing.assert_close(states[step, number], hidden)


def on_maps(path, cells=4, **options):
    maps = random_chain(path, 0).maps(Grid(cells, 0.7, (0.0,)))
    return untrained("asfc", with_baseline(maps.read(0)), maps.spec, origin=27, cells=cells, **options)


def test_when_errors_cancel_within_a_map_then_its_total_adds_no_loss(tmp_path):
    network, batch = on_maps(tmp_path, loss="mse")
    first, second = batch.served[:16].nonzero()[:2, 0]

    def total_loss(sign):
        mean = batch.target.clone()
        mean[first] += 5 / batch.scale[first]
        mean[second] += sign * 5 / batch.scale[second]
        losses = []
        for network.total_weight in (1.0, 0.0):
            losses.append(network.loss(batch, Prediction(mean, mean[..., None])))
        return float(losses[0] - losses[1])

    sizes = batch.weight.reshape(3, 16, -1).sum(1)[:, 0]
    assert total_loss(-1) == pytest.approx(0, abs=1e-7)
    assert total_loss(1) == pytest.approx(float((10 / sizes[0]) ** 2 * sizes[0] / sizes.sum()), rel=1e-3)


@torch.no_grad()
def test_when_a_neighbour_is_larger_then_a_cells_forecast_changes(tmp_path):
    network, batch = on_maps(tmp_path)
    first, second = batch.served[:16].nonzero()[:2, 0]
    scale = batch.scale.clone()
    scale[first] *= 20
    before, after = (network.eval()(inputs).mean for inputs in (batch, replace(batch, scale=scale)))
    assert (before[second] != after[second]).any()
    torch.testing.assert_close(before[16:], after[16:])


@pytest.mark.parametrize("cells", [2, 5])
def test_when_the_side_is_odd_or_tiny_then_it_trains_in_bfloat16(tmp_path, cells):
    network, batch = on_maps(tmp_path, cells)
    with torch.autocast("cpu", torch.bfloat16):
        loss = network.loss(batch, network(batch))
    loss.backward()
    assert all(weight.grad.isfinite().all() and weight.grad.any() for weight in network.layers.parameters())


def test_when_periods_are_held_out_then_their_sales_move_no_loss(tmp_path):
    maps = random_chain(tmp_path, 0).maps(Grid(4, 0.7, (0.0,)))
    network, batch = untrained("asfc", with_baseline(maps.read(0)), maps.spec, origin=28, cells=4)
    assert batch.held_out[0].tolist() == [0, 0, 1]  # The last quarter of 40 periods.
    prediction = network(batch)
    first, last = (replace(batch, target=batch.target + torch.eye(3)[step]) for step in (0, 2))
    assert (
        network.loss(last, prediction) == network.loss(batch, prediction) != network.loss(first, prediction)
    )


def test_when_options_ask_for_slides_then_the_grid_moves_to_either_side():
    assert ASFCOptions(preset="paper").needs().grid == Grid(20, 0.2, (0, 0.5, -0.5))
    assert ASFCOptions(slides=0).needs().grid.offsets == (0,)
    assert ASFCOptions().lacks(data_spec()) == "data.location"


@pytest.mark.slow
def test_when_demand_spreads_between_stores_then_true_coordinates_beat_shuffled_ones(tmp_path):
    """Each day, a store's surge moves on to its eastern neighbour."""
    rng = np.random.default_rng(0)
    side, days, end = 6, 400, 370
    surges = rng.normal(0, 0.4, (side, days + side))
    demand = np.stack([surges[:, side - east : side - east + days] for east in range(side)], axis=1)
    sales = rng.poisson(100 * np.exp(demand)).reshape(-1, days)
    points = np.array(list(product(range(side), repeat=2))) * 0.1 + (42, -93)
    options = {"cells": side, "cell": 0.585, "slides": 0, "context": 2, "patch": 1, "layers": 1}
    errors = []
    for name, places in (("true", points), ("shuffled", rng.permutation(points))):
        maps = Chain(tmp_path / name, places, sales, horizon=1).maps(ASFCOptions(**options).needs().grid)
        linked = with_baseline(maps.read(0))
        model = trained("asfc", linked, maps.spec, end, steps=90, **options)
        errors.append(squared_error(model, linked, range(end, days, 2)))
    assert errors[0] < 0.7 * errors[1]
