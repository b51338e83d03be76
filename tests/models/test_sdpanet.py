"""SDPANet as a whole, on synthetic panels."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from rayforecast.models.network import Network, Prediction
from rayforecast.models.sdpanet.options import SDPANetOptions
from rayforecast.panel.blocks import Subsets
from tests.support.networks import data_spec, linked_panel, squared_error, trained, untrained

SPEC = data_spec()
SALES = np.random.default_rng(0).poisson(np.arange(3, 9)[:, None], (6, 90))


def in_blocks(sales, blocks, labels, horizon=7):
    subsets = Subsets(np.array(blocks, np.int32), np.array([0]), np.array([labels], np.int8))
    return linked_panel(sales, horizon, subsets=subsets)


def two_blocks(sales=SALES, horizon=7):
    return in_blocks(sales, [[0, 1, 2], [3, 4, 5]], [[1, 1, 2], [2, 2, 2]], horizon)


def disturbed(linked, **options):
    """Weights that start at zero would hide what flows through them."""
    network, inputs = untrained("sdpanet", linked, SPEC, **options)
    with torch.no_grad():
        for parameter in network.parameters():
            parameter += 0.05 * torch.randn_like(parameter)
    return network.eval(), inputs


@pytest.mark.parametrize("options", [{}, {"kernel": "static"}, {"kernel": "mixture"}, {"loss": "l1"}])
def test_when_blocks_are_padded_with_noise_then_forecasts_and_loss_do_not_change(options):
    network, tight = disturbed(two_blocks(), **options)
    padded = in_blocks(SALES, [[0, 1, 2, -1], [3, 4, 5, -1]], [[1, 1, 2, 1], [2, 2, 2, 2]])
    _, loose = untrained("sdpanet", padded, SPEC, **options)
    real = loose.served > 0
    loose.sales[~real], loose.seen[~real], loose.target[~real] = 9.0, 1.0, 5.0
    expected, actual = network(tight), network(loose)
    torch.testing.assert_close(actual.mean[real], expected.mean)
    torch.testing.assert_close(actual.quantiles[real], expected.quantiles)
    torch.testing.assert_close(network.loss(loose, actual), network.loss(tight, expected))


def test_when_a_block_is_reordered_then_each_series_keeps_its_forecast():
    network, inputs = disturbed(two_blocks())
    _, shuffled = untrained("sdpanet", in_blocks(SALES, [[2, 0, 1], [5, 4, 3]], [[0, 2, 2], [2, 2, 2]]), SPEC)
    torch.testing.assert_close(network(shuffled).mean, network(inputs).mean[[2, 0, 1, 5, 4, 3]])


def test_when_one_series_changes_then_the_kernels_tell_its_block_and_no_other():
    network, inputs = disturbed(two_blocks(), regression="none")
    sales = inputs.sales.clone()
    sales[0] *= 5
    moved = (network(replace(inputs, sales=sales)).mean != network(inputs).mean).any(1)
    assert moved.tolist() == [True] * 3 + [False] * 3


def test_when_untrained_with_a_point_loss_then_it_forecasts_the_last_value():
    walks = 1 + np.random.default_rng(1).normal(0, 0.005, (6, 90)).cumsum(1)
    network, inputs = untrained("sdpanet", two_blocks(walks), SPEC, preset="paper")
    assert (network.eval()(inputs).mean - inputs.sales[:, -1:]).abs().max() < 0.002


def test_when_untrained_with_the_default_loss_then_it_starts_at_the_anchor_and_trusts_the_network():
    network, inputs = untrained("sdpanet", two_blocks(), SPEC)
    torch.testing.assert_close(network(inputs).mean, inputs.anchor, rtol=0.1, atol=0)
    network.linear.regression.own.bias.data += 1
    assert 0.05 < (network(inputs).mean - inputs.anchor).mean() < 0.25


def test_when_the_two_parts_are_mixed_then_the_mean_is_their_convex_combination():
    network, inputs = disturbed(two_blocks(), loss="l1")
    network.linear.share.weight.data.zero_()

    def mean(logit):
        network.linear.share.bias.data.fill_(logit)
        return network(inputs).mean

    last = inputs.sales[:, -1:]
    linear = last + network.linear.regression(inputs.sales, inputs.seen, last, inputs.subset)
    torch.testing.assert_close(mean(np.log(3)), 0.75 * mean(50) + 0.25 * linear)


@pytest.mark.parametrize("loss", ["deviance", "l1"])
def test_when_only_the_alignment_loss_is_followed_then_its_gradient_reaches_the_first_kernel(loss):
    network, inputs = disturbed(two_blocks(), loss=loss, uncertainty=False, alignment=1.0)
    prediction = network(inputs)
    (network.loss(inputs, prediction) - Network.loss(network, inputs, prediction)).backward()
    assert network.kernels.layers[0].first.weight.grad.abs().max() > 1e-7


def test_when_the_loss_is_the_default_then_alignment_pulls_on_the_median_alone():
    network, inputs = disturbed(two_blocks(), uncertainty=False, alignment=1.0)
    made = network(inputs)
    mean, quantiles = (values.detach().requires_grad_() for values in (made.mean, made.quantiles))
    prediction = Prediction(mean, quantiles)
    (network.loss(inputs, prediction) - Network.loss(network, inputs, prediction)).backward()
    assert mean.grad.abs().max() < 1e-7
    assert (quantiles.grad.abs().amax((0, 1)) > 1e-7).tolist() == [False, True, False]


@pytest.mark.parametrize(
    ("horizon", "options"),
    [
        (1, {}),
        (2, {"loss": "l1"}),
        (3, {"context": 2}),
        *((9, one) for one in SDPANetOptions.ABLATIONS.values()),
    ],
)
def test_when_run_in_bfloat16_at_any_horizon_then_it_is_near_float_and_trains_every_weight(horizon, options):
    network, inputs = disturbed(two_blocks(horizon=horizon), **options)
    with torch.autocast("cpu", torch.bfloat16):
        prediction = network(inputs)
        loss = network.loss(inputs, prediction)
    loss.backward()
    torch.testing.assert_close(prediction.mean, network(inputs).mean, rtol=0.03, atol=0.03)
    assert all(weight.grad.isfinite().all() for weight in network.parameters())


@pytest.mark.slow
def test_when_a_member_of_its_subset_leads_a_series_then_only_simultaneous_regression_learns_it():
    """Partners echo each other 12 periods on, so a series' own echo, at 24, is beyond the context."""
    rows, length, lag = 32, 300, 12
    moves = np.random.default_rng(0).normal(size=(rows, length))
    for period in range(lag, length):
        moves[:, period] = 0.9 * moves[np.arange(rows) ^ 1, period - lag] + 0.19**0.5 * moves[:, period]
    linked = in_blocks(10 + 2 * moves.clip(-4), np.arange(rows).reshape(-1, 8), [np.arange(8) | 1] * 4, 2)
    options = {"context": 14, "batch_size": 8, "readout": 16, "width": 8, "learning_rate": 0.03}
    errors = {
        regression: squared_error(
            trained("sdpanet", linked, SPEC, 260, steps=80, regression=regression, **options),
            linked,
            range(260, 298, 5),
        )
        for regression in ("subset", "own")
    }
    assert errors["subset"] < 0.6 * errors["own"]
