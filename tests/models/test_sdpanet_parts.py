"""SDPANet's components, each against a loop written from its formula."""

import itertools
import math

import pytest
import torch

from rayforecast.models.sdpanet import objective
from rayforecast.models.sdpanet.alignment import alignment_loss
from rayforecast.models.sdpanet.attention import SharedMainLSTM, SpatialAttention, TemporalAttention
from rayforecast.models.sdpanet.kernels import KERNELS, MIXED_KERNELS, TAPS, KernelStack
from rayforecast.models.sdpanet.network import Readout, stage_of_steps
from rayforecast.models.sdpanet.regression import SimultaneousRegression
from tests.support.tensors import assert_close, seeded  # noqa: F401


def each(*sizes):
    return itertools.product(*map(range, sizes))


def convolve(taps, cells, present):
    blocks, series, times, channels = cells.shape
    own, shared = (layer.weight.unflatten(1, (TAPS, channels)) for layer in (taps.own, taps.block))
    result = taps.own.bias.detach().repeat(blocks, series, times, 1)
    for block, row, time, tap, other in each(blocks, series, times, TAPS, series):
        at = time + tap - TAPS // 2
        if 0 <= at < times and present[block, other, at]:
            kernel = shared[:, tap] / present[block, :, at].sum() + (other == row) * own[:, tap]
            result[block, row, time] += kernel @ cells[block, other, at]
    return result


def naive_dynamic(kernel, cells, present):
    weighted = torch.zeros_like(cells)
    for cell in each(*cells.shape[:3]):
        hidden = (kernel.first.weight @ cells[cell] + kernel.first.bias).clamp_min(0)
        weighted[cell] = cells[cell] * 2 / (1 + (-kernel.second.weight @ hidden - kernel.second.bias).exp())
    return convolve(kernel.taps, weighted, present)


def naive_mixture(kernel, cells, present):
    outputs = convolve(kernel.taps, cells, present).chunk(MIXED_KERNELS, -1)
    result = torch.zeros_like(outputs[0])
    for row in each(*cells.shape[:2]):
        odds = kernel.attention(cells[row][present[row][:, 0] > 0].mean(0)).exp()
        result[row] = sum(odd / odds.sum() * output[row] for odd, output in zip(odds, outputs, strict=True))
    return result


@pytest.mark.parametrize(
    ("kind", "naive"), [("dynamic", naive_dynamic), ("static", convolve), ("mixture", naive_mixture)]
)
def test_when_a_kernel_reads_cells_with_gaps_then_it_equals_the_loop(kind, naive):
    kernel, cells, present = KERNELS[kind](3, 5), torch.randn(2, 3, 4, 3), torch.ones(2, 3, 4, 1)
    present[0, 1, :2] = present[1, :, 0] = 0
    assert_close(kernel(cells, present), naive(kernel, cells, present))


def test_when_kernels_are_stacked_then_each_reads_the_one_before():
    stack, cells, present = KernelStack("dynamic", 3, 4, 0.0), torch.randn(1, 2, 4, 3), torch.ones(1, 2, 4, 1)
    for layer, output in zip(stack.layers, stack(cells, present), strict=True):
        change = naive_dynamic(layer, cells, present)
        cells = cells + change * change.sigmoid()
        assert_close(output, cells)


def test_when_spatial_attention_weighs_filters_then_it_equals_the_loop():
    attention, features = SpatialAttention(2, 5, 3, 6), 2 * torch.randn(2, 3, 5, 3)
    expected = torch.zeros_like(features)
    for stage, row in each(2, 3):
        matrix, hidden, cell = features[stage, row], torch.zeros(6), torch.zeros(6)
        for time in range(5):
            query = attention.query[stage] @ torch.cat([hidden, cell])
            energies = [(query + attention.key[stage] @ column).tanh() for column in matrix.T]
            odds = torch.stack([attention.score[stage, 0] @ energy for energy in energies]).exp()
            expected[stage, row, time] = 3 * odds / odds.sum() * matrix[time]
            gates = matrix[time] @ attention.from_input[stage] + hidden @ attention.from_hidden[stage]
            enter, keep, leave, candidate = (gates + attention.bias[stage, 0]).chunk(4)
            cell = keep.sigmoid() * cell + enter.sigmoid() * candidate.tanh()
            hidden = leave.sigmoid() * cell.tanh()
    assert_close(attention(features), expected)


def naive_lstm(lstm, inputs, hidden, cell):
    states = []
    for values in inputs:
        gates = lstm.weight_ih_l0 @ values + lstm.bias_ih_l0 + lstm.weight_hh_l0 @ hidden + lstm.bias_hh_l0
        enter, keep, candidate, leave = gates.chunk(4)
        cell = keep.sigmoid() * cell + enter.sigmoid() * candidate.tanh()
        hidden = leave.sigmoid() * cell.tanh()
        states.append(hidden)
    return states, cell


def test_when_temporal_attention_runs_then_each_stage_starts_the_next_and_skips_unseen_times():
    attention, features = TemporalAttention(4, 3, 6), torch.randn(4, 3, 5, 3)
    present = torch.tensor([[1.0, 1, 1, 1, 1], [0, 0, 1, 1, 1], [0, 0, 0, 0, 1]])
    actual = attention(features, present)
    for row in range(3):
        hidden = cell = torch.zeros(6)
        for stage, lstm in enumerate(attention.stages):
            (*states, last), cell = naive_lstm(lstm, features[stage, row], hidden, cell)
            seen = [state for time, state in enumerate(states) if present[row, time]]
            odds = [(state @ last / (state.norm() * last.norm())).exp() for state in seen]
            hidden = last + sum(odd / sum(odds) * state for odd, state in zip(odds, seen, strict=True))
            assert_close(actual[stage, row], hidden)


def test_when_temporal_attention_is_ablated_then_a_shared_lstm_starts_a_main_one():
    lstms, features = SharedMainLSTM(3, 6), torch.randn(4, 2, 5, 3)
    actual = lstms(features, torch.ones(2, 5))
    for place in each(4, 2):
        states, cell = naive_lstm(lstms.shared, features[place], torch.zeros(6), torch.zeros(6))
        assert_close(actual[place], naive_lstm(lstms.main, features[place], states[-1], cell)[0][-1])


@pytest.mark.parametrize(
    ("horizon", "stages"),
    [
        (1, [3]),
        (2, [1, 3]),
        (3, [1, 2, 3]),
        (4, [0, 1, 2, 3]),
        (6, [0, 1, 1, 2, 3, 3]),
        (28, sorted([0, 1, 2, 3] * 7)),
    ],
)
def test_when_the_horizon_is_shared_out_then_each_step_reads_only_its_stage(horizon, stages):
    assert stage_of_steps(horizon).tolist() == stages
    readout, states, steps = Readout(horizon, 3, 5, 0.0), torch.randn(4, 1, 3), torch.randn(1, horizon, 5)
    for stage in range(4):
        changed = states.clone()
        changed[stage] += 1
        moved = (readout(changed, steps) != readout(states, steps)).any(-1)[0]
        assert moved.tolist() == [own == stage for own in stages]


@pytest.mark.parametrize("members", [True, False])
def test_when_series_are_regressed_then_only_the_seen_lags_of_their_subset_count(members):
    regression = SimultaneousRegression(5, 3, members)
    for parameter in regression.parameters():
        torch.nn.init.normal_(parameter)
    sales, seen, level = torch.rand(8, 7), (torch.rand(8, 7) < 0.7).float(), torch.rand(8, 1)
    subset = torch.tensor([[3, 1, 3, 3], [1, 1, 3, 3]])
    others = [[2, 3], [], [0, 3], [0, 2], [5], [4], [7], [6]]
    expected = regression.own.bias.detach().repeat(8, 1)
    for row, lag in each(8, 5):
        expected[row] += (
            regression.own.weight[:, lag] * (sales[row, 2 + lag] - level[row]) * seen[row, 2 + lag]
        )
        values = [sales[other, 2 + lag] for other in others[row] if seen[other, 2 + lag]]
        if members and values:
            expected[row] += regression.members.weight[:, lag] * (sum(values) / len(values) - level[row])
    assert_close(regression(sales, seen, level, subset), expected)


def test_when_losses_are_weighted_by_uncertainty_then_it_is_equation_22_within_bounds():
    weights, losses = objective.UncertaintyWeights(), torch.tensor([0.7, 0.02])
    weights.raw.data = torch.tensor([0.4, -1e3])
    first, second = (math.exp(objective.LOG_VARIANCE_LIMIT * bounded / 2) for bounded in (math.tanh(0.4), -1))
    assert weights(losses).item() == pytest.approx(
        0.7 / first**2 + 0.02 / second**2 + math.log(first * second)
    )


def test_when_alignment_is_sampled_then_windows_with_a_gap_give_way_to_whole_ones():
    rows = 3 * objective.ALIGNED_ROWS
    forecast, target, weight = torch.rand(rows, 5), torch.rand(rows, 5), torch.rand(rows, 1).repeat(1, 5)
    weight[:-10, 2] = 0
    losses, shares = alignment_loss(forecast[-10:], target[-10:], 0.1), weight[-10:, 0]
    actual = objective.sampled_alignment(forecast, target, weight, 0.1, 5)
    assert_close(actual, (losses * shares).sum() / shares.sum() / 5)
    assert objective.sampled_alignment(forecast, target, 0 * weight, 0.1, 5) == 0


def test_when_the_span_is_shorter_than_the_horizon_then_every_run_of_steps_gets_its_turn():
    forecast, target, weight = torch.rand(4, 5), torch.rand(4, 5), torch.ones(4, 5)
    runs = [
        alignment_loss(forecast[:, at : at + 3], target[:, at : at + 3], 0.1).mean() / 3 for at in range(3)
    ]
    drawn = torch.stack([objective.sampled_alignment(forecast, target, weight, 0.1, 3) for _ in range(20)])
    assert_close(drawn.unique(), torch.stack(runs).sort().values)
