"""PCAN's components against naive loops, and the network as a whole on planted effects."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.stats import norm

from rayforecast.models.network import FactorShape, Shape
from rayforecast.models.pcan.embedding import NOISE_FLOOR, CovariateEmbedding, augment, pool, surprise
from rayforecast.models.pcan.fluctuation import SIGMA_FLOOR, FluctuationBlock, Rectifier
from rayforecast.models.pcan.options import PCANOptions
from rayforecast.models.pcan.stream import StreamBlock
from rayforecast.panel.batch import Factors
from tests.support.networks import data_spec, linked_panel, squared_error, trained, untrained

OPTIONS = PCANOptions(width=8, heads=2)


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def small(known=True, events=True, **options):
    """An untrained network and its inputs. The first series is only 10 days old."""
    rng = np.random.default_rng(0)
    sales = rng.poisson(6, (4, 100)).astype(float)
    sales[0, :80] = np.nan
    columns = {"price": rng.uniform(1, 2, (4, 110))} if known else {}
    cases = {"cases": rng.poisson(9, 100)} if events else {}
    spec = data_spec(known=list(columns), events=list(cases))
    return untrained("pcan", linked_panel(sales, 10, columns, cases), spec, **options)


def close(actual, expected):
    torch.testing.assert_close(actual, torch.as_tensor(expected, dtype=actual.dtype), atol=1e-4, rtol=1e-4)


def association(query, keys):
    weights = torch.stack([(query @ key / math.sqrt(len(query))).exp() for key in keys])
    return weights / weights.sum()


def attend(layer, tokens, source, heads):
    parts = [part.chunk(heads, -1) for part in (layer.query(tokens), layer.key(source), layer.value(source))]
    by_head = [torch.stack([association(q, k) @ v for q in qs]) for qs, k, v in zip(*parts, strict=True)]
    return torch.cat(by_head, -1)


def test_when_sales_are_augmented_then_lags_means_and_surprise_use_seen_days_only():
    batch = small()[1]
    found = augment(batch, 7)[0]
    days = range(18, 28)
    own, logs = found[:, 0].numpy(), batch.sales[0].log1p().numpy()
    departures = []
    for day in days:
        spans = [[day - 1], [day - 7], range(day - 2, day + 1), range(day - 6, day + 1)]
        close(found[day, 2:6], [np.mean([own[t] for t in span if t in days] or [0.0]) for span in spans])
        others = [t for t in days if t != day]
        weights = [((day - t) % 7 == 0) + 0.5 / 28 for t in others]
        departures.append(logs[day] - np.average(logs[others], weights=weights))
    noise = max(np.sqrt(np.mean(np.square(departures))), NOISE_FLOOR)
    close(surprise(batch.sales, batch.seen, 7)[0], np.r_[np.zeros(18), np.array(departures) / noise])


def test_when_periods_are_pooled_then_patches_end_at_the_last_and_skip_the_unseen():
    values, seen = torch.arange(1.0, 9)[None, :, None], torch.tensor([[0.0, 0, 1, 0, 1, 1, 1, 1]])
    close(pool(values, 3).flatten(), [1.5, 4, 7])
    close(pool(values, 3, seen).flatten(), [0, 4, 7])


@pytest.mark.parametrize("patch", [1, 5, 7])
def test_when_covariates_are_embedded_then_it_is_a_convolution(patch):
    batch, none = small()[1], FactorShape(0, ())
    known = FactorShape(batch.known.numbers.shape[-1], ())
    shape = Shape(10, 7, (0.5,), 0, 0, 0, 0, none, known, none, none, (), 0)
    layer = CovariateEmbedding(PCANOptions(width=8, patch=patch), shape, ("known",))
    past, steps = layer(batch)

    def convolve(linear, first, size):
        kernel = linear.weight.view(8, known.numbers, size)
        taps = [tap for tap in range(size) if 18 <= first + tap < 38]
        return linear.bias + sum(kernel[..., tap] @ batch.known.numbers[0, first + tap] for tap in taps)

    ends = list(range(27, -1, -patch))[::-1]
    close(past[0], torch.stack([convolve(layer.past, end - patch, patch + 2) for end in ends]))
    close(steps[0], torch.stack([convolve(layer.ahead, day - 1, 3) for day in range(28, 38)]))


def test_when_fluctuation_attention_runs_then_it_follows_equations_8_to_10_over_visible_tokens():
    positions = torch.tensor([0.0, 1, 2, 3, 4, 8])
    block, tokens = FluctuationBlock(OPTIONS, positions), 2 * torch.randn(1, 6, 8)
    block.prior.log_stretch.data.normal_(0, 0.5)
    output, discrepancy = block(tokens, torch.tensor([[[-1e4, 0, 0, 0, 0, 0]]]))
    for i in range(1, 6):
        prior = torch.tensor(norm.pdf(positions[1:], positions[i].item(), block.prior.sigma()[i].item()))
        prior, series = prior / prior.sum(), association(block.query(tokens[0, i]), block.key(tokens[0, 1:]))
        close(discrepancy[0, i], (prior * (prior / series).log() + series * (series / prior).log()).sum())
        mixed = tokens[0, i] + series @ block.value(tokens[0, 1:])
        close(output[0, i], block.after.norm(mixed + block.feed_forward(mixed)))


def test_when_sigma_collapses_and_attention_is_sharp_then_discrepancy_and_gradients_stay_finite():
    block = FluctuationBlock(OPTIONS, torch.arange(40.0))
    block.prior.log_stretch.data.fill_(-200)
    discrepancy = block(30 * torch.randn(2, 40, 8), torch.zeros(2, 1, 40))[1]
    discrepancy.sum().backward()
    assert (block.prior.sigma() == SIGMA_FLOOR).all() and discrepancy.isfinite().all()
    assert block.query.weight.grad.isfinite().all() and block.prior.log_stretch.grad.isfinite().all()


def test_when_a_stream_block_runs_then_it_follows_equations_13_and_14_over_visible_tokens():
    block, (covariates, sales) = StreamBlock(OPTIONS), torch.randn(2, 1, 5, 8)
    output = block(covariates, sales, torch.tensor([[[[-1e4, 0, 0, 0, 0]]]]))
    mixed = covariates[0, 1:] + attend(block.cross, sales[0, 1:], covariates[0, 1:], heads=2)
    mixed = mixed + attend(block.own, mixed, mixed, heads=1)
    close(output[0, 1:], block.after.norm(mixed + block.feed_forward(mixed)))


def test_when_untrained_then_rectification_is_near_one_and_reads_every_blocks_past():
    rectifier = Rectifier(blocks=2, tokens=6, horizon=3, hidden=8)
    discrepancies = [(3 * torch.rand(4, 6)).requires_grad_() for _ in range(2)]
    coefficients = rectifier(discrepancies)
    coefficients.sum().backward()
    assert coefficients.shape == (4, 3) and (coefficients - 1).abs().max() < 0.1
    assert all((values.grad != 0).all() for values in discrepancies)


def test_when_a_later_token_changes_then_earlier_steps_decode_the_same():
    network, tokens, mask = small()[0], torch.randn(1, 6, 32), torch.zeros(1, 1, 1, 6)
    changed = torch.cat([tokens[:, :-1], torch.randn(1, 1, 32)], 1)
    moved = (network._decode(tokens, mask, 10) - network._decode(changed, mask, 10)).abs().amax(-1) > 1e-6
    assert moved[0].tolist() == [False] * 3 + [True] * 7


def test_when_padding_holds_other_values_then_forecast_and_discrepancy_are_the_same():
    network, batch = small()
    junk = torch.zeros(4, 38, 1)
    junk[0, :18] = 5
    changed = replace(
        batch,
        sales=batch.sales + junk[:, :28, 0],
        calendar=batch.calendar + junk * (torch.arange(38) < 14)[:, None],
        known=Factors(batch.known.numbers + junk, batch.known.labels),
        events=Factors(batch.events.numbers + junk[:, :28], batch.events.labels),
    )
    before, after = network.eval()(batch), network(changed)
    close(after.mean, before.mean)
    close(after.notes["discrepancy"], before.notes["discrepancy"])
    assert (before.notes["discrepancy"] > 0).tolist() == (batch.seen > 0).tolist()


@pytest.mark.parametrize(("option", "role"), [("pandemic_stream", "events"), ("business_stream", "known")])
@pytest.mark.parametrize("on", [True, False])
def test_when_a_stream_is_off_then_its_covariates_are_not_read(option, role, on):
    network, batch = small(**{option: on})
    factors = getattr(batch, role)
    changed = replace(batch, **{role: Factors(factors.numbers + 1, factors.labels)})
    assert torch.equal(network.eval()(batch).mean, network(changed).mean) != on


@pytest.mark.parametrize(
    "settings",
    [
        {"events": False},
        {"events": False, "known": False},
        {"rectification": False, "guidance": 0},
        {"context": 3, "layers": 2},
        *PCANOptions.ABLATIONS.values(),
    ],
    ids=str,
)
def test_when_parts_are_absent_then_all_that_is_built_learns_also_in_bfloat16(settings):
    network, batch = small(**settings)
    with torch.autocast("cpu", torch.bfloat16):
        prediction = network(batch)
        loss = network.loss(batch, prediction)
    loss.backward()
    assert ("discrepancy" in prediction.notes) == settings.get("fluctuation", True)
    assert [name for name, p in network.named_parameters() if not 0 < p.grad.abs().sum() < math.inf] == []


@pytest.mark.parametrize("part", ["lags", "cross_attention"])
def test_when_one_part_is_ablated_then_the_long_history_and_the_covariates_are_still_read(part):
    (whole, _), (network, batch) = small(), small(**{part: False})
    assert sum(map(torch.numel, network.parameters())) < sum(map(torch.numel, whole.parameters()))
    events = Factors(batch.events.numbers + 1, batch.events.labels)
    for change in ({"summary": batch.summary + 1}, {"profile": batch.profile + 1}, {"events": events}):
        assert not torch.equal(network.eval()(batch).mean, network(replace(batch, **change)).mean)


@pytest.mark.slow
def test_when_cases_foretell_a_slump_then_the_pandemic_stream_lowers_the_error():
    rng = np.random.default_rng(0)
    outbreak = np.repeat(rng.random((40, 30)) < 0.3, 7, axis=1)
    sales = rng.poisson(np.where(np.roll(outbreak, 7, axis=1), 8, 30))
    linked = linked_panel(sales, observed={"cases": rng.poisson(5 + 200 * outbreak)})
    errors = [
        squared_error(
            trained("pcan", linked, data_spec(events=["cases"]), 168, 80, batch_size=64, pandemic_stream=on),
            linked,
            range(168, 203, 7),
        )
        for on in (True, False)
    ]
    assert errors[0] < 0.7 * errors[1]


@pytest.mark.slow
def test_when_trained_then_spikes_and_closures_have_a_higher_discrepancy_than_ordinary_days():
    rng = np.random.default_rng(0)
    factor = rng.choice([1, 3, 0], (60, 200), p=[0.94, 0.03, 0.03])
    linked = linked_panel(rng.poisson(20 * (1 + 0.4 * np.sin(np.arange(200) * 2 * np.pi / 7)) * factor))
    discrepancy = (
        trained("pcan", linked, data_spec(), 170, 150, batch_size=64).predict(linked).notes["discrepancy"]
    )
    ordinary = discrepancy[factor[:, -28:] == 1]
    for abnormal in (3, 0):
        assert (discrepancy[factor[:, -28:] == abnormal][:, None] > ordinary).mean() > 0.8
