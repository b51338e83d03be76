"""The transformer: its layers against loops written from the formulas, its masks, and a planted effect."""

import itertools
import math
from dataclasses import replace

import numpy as np
import pytest
import torch

from rayforecast.models.layers.attention import Attention, DecoderLayer, EncoderLayer, padding_mask
from rayforecast.models.layers.embedding import sinusoid
from rayforecast.models.transformer.network import Elu, Time2Vec
from rayforecast.models.transformer.options import TransformerOptions
from rayforecast.panel.batch import Factors
from rayforecast.training.optimisers import learning_rate
from tests.support.networks import data_spec, linked_panel, squared_error, trained, untrained
from tests.support.tensors import assert_close, seeded  # noqa: F401

VISIBLE = torch.tensor([[1.0, 1, 1, 1], [0, 0, 1, 1]])


def naive_attention(attention, tokens, source, allowed):
    """Eq. 6-8 and 15. `allowed(row, query, key)` is the mask."""
    size = tokens.shape[-1] // attention.heads
    queries, (keys, values) = attention.query(tokens), attention.key_value(source).chunk(2, -1)
    mixed = torch.zeros_like(tokens)
    for row, query, head in itertools.product(*map(range, (*tokens.shape[:2], attention.heads))):
        part = slice(head * size, (head + 1) * size)
        places = [key for key in range(source.shape[1]) if allowed(row, query, key)]
        odds = [(queries[row, query, part] @ keys[row, key, part] / size**0.5).exp() for key in places]
        for odd, key in zip(odds, places, strict=True):
            mixed[row, query, part] += odd / sum(odds) * values[row, key, part]
    return attention.output(mixed)


def visible(row, query, key):
    return VISIBLE[row, key]


def add_norm(tokens, change):
    total = tokens + change
    return (total - total.mean(-1, keepdim=True)) / (total.var(-1, correction=0, keepdim=True) + 1e-5).sqrt()


def feed_forward(layer, tokens):
    hidden = layer.feed_forward[0](tokens)
    return add_norm(tokens, layer.feed_forward[2](torch.where(hidden > 0, hidden, hidden.exp() - 1)))


def promoted(rows=16, length=200, horizon=7):
    """Promotions on random days triple sales."""
    random = np.random.default_rng(0)
    promotion = random.random((rows, length + horizon)) < 0.25
    return random.poisson(10 + 20 * promotion[:, :length]).astype(float), {"promotion": promotion}


def small(sales=None, **options):
    usual, known = promoted(rows=3)
    linked = linked_panel(usual if sales is None else sales, known=known)
    network, inputs = untrained("transformer", linked, data_spec(known=["promotion"]), layers=2, **options)
    return network.eval(), inputs


@pytest.mark.parametrize("heads", [1, 3])
def test_when_attention_reads_a_padded_source_then_it_equals_the_loop(heads):
    attention, tokens, source = Attention(6, heads), torch.randn(2, 3, 6), torch.randn(2, 4, 6)
    expected = naive_attention(attention, tokens, source, visible)
    assert_close(attention(tokens, source, padding_mask(VISIBLE)), expected)


def test_when_an_encoder_layer_runs_then_it_is_equations_13_and_14():
    layer, tokens = EncoderLayer(6, 2, 8, 0.0, torch.nn.ELU), torch.randn(2, 4, 6)
    attended = add_norm(tokens, naive_attention(layer.attention, tokens, tokens, visible))
    assert_close(layer(tokens, padding_mask(VISIBLE)), feed_forward(layer, attended))


def test_when_a_decoder_layer_runs_then_it_is_equations_17_to_19():
    layer, tokens, memory = (
        DecoderLayer(6, 2, 8, 0.0, torch.nn.ELU),
        torch.randn(2, 5, 6),
        torch.randn(2, 4, 6),
    )
    own = add_norm(tokens, naive_attention(layer.own, tokens, tokens, lambda row, query, key: key <= query))
    crossed = add_norm(own, naive_attention(layer.cross, own, memory, visible))
    assert_close(layer(tokens, memory, padding_mask(VISIBLE)), feed_forward(layer, crossed))


@pytest.mark.parametrize("width", [6, 7])
def test_when_positions_are_encoded_then_they_are_equation_2(width):
    expected = torch.zeros(40, width)
    for position, channel in itertools.product(range(40), range(width)):
        wave = math.cos if channel % 2 else math.sin
        expected[position, channel] = wave(position / 10000 ** (2 * (channel // 2) / width))
    assert_close(sinusoid(40, width), expected)


def test_when_time2vec_runs_then_one_channel_is_linear_and_the_rest_are_sines():
    layer, clock, sales = Time2Vec(5), 4 * torch.randn(2, 3), torch.rand(2, 3)
    expected = torch.zeros(2, 3, 5)
    for row, time, channel in itertools.product(range(2), range(3), range(5)):
        of_clock, of_sales = layer.angles.weight[channel]
        angle = of_clock * clock[row, time] + of_sales * sales[row, time] + layer.angles.bias[channel]
        expected[row, time, channel] = angle.sin() if channel else angle
    assert_close(layer(clock, sales), expected)


@pytest.mark.parametrize("decoding", ["direct", "stepwise"])
def test_when_a_later_step_has_other_covariates_then_earlier_steps_do_not_change(decoding):
    network, inputs = small(decoding=decoding)
    numbers = inputs.known.numbers.clone()
    numbers[:, -3] += 2
    changed = replace(inputs, known=Factors(numbers, inputs.known.labels))
    assert (network(changed).mean != network(inputs).mean).any(0).tolist() == [False] * 4 + [True] * 3


def test_when_taught_with_shifted_targets_then_a_step_sees_only_those_before_it():
    network, inputs = small(decoding="stepwise")
    target = inputs.target.clone()
    target[:, 3] += 5
    changed = replace(inputs, target=target)
    assert_close(network(changed).mean, network(inputs).mean)
    network.train()
    assert (network(changed).mean != network(inputs).mean).any(0).tolist() == [False] * 4 + [True] * 3


@pytest.mark.parametrize("loss", ["deviance", "mse"])
def test_when_decoding_with_a_cache_then_it_equals_one_pass_over_its_own_outputs(loss):
    network, inputs = small(decoding="stepwise", loss=loss)
    network.head.output.weight.data.normal_(0, 0.1)
    cached = network(inputs)
    uncached = network.train()(replace(inputs, target=cached.mean.detach()))
    assert_close(cached.mean, uncached.mean)
    assert_close(cached.quantiles, uncached.quantiles)


def test_when_a_series_starts_late_then_nothing_before_its_start_is_read():
    sales, _ = promoted(rows=3)
    sales[0, :-20] = np.nan
    network, inputs = small(sales)
    before = slice(0, inputs.sales.shape[1] - 14)
    assert not inputs.seen[0, before].any()
    expected = network(inputs).mean
    for values in (inputs.sales, inputs.calendar, inputs.clock, inputs.known.numbers):
        values[:, before] += 3
    actual = network(inputs).mean
    assert_close(actual[0], expected[0])
    assert (actual[1] - expected[1]).abs().max() > 1e-4


@pytest.mark.parametrize(("steps", "peak"), [(600, 60), (100_000, 4000)])
def test_when_the_paper_preset_warms_up_then_it_peaks_early_in_its_training(steps, peak):
    options = TransformerOptions(preset="paper")
    rates = [learning_rate(options, done - 1, steps) for done in (peak // 2, peak, 4 * peak)]
    assert rates == pytest.approx(options.learning_rate * np.array([0.5, 1, 0.5]))


@pytest.mark.slow
def test_when_promotions_lift_sales_then_the_lift_is_learnt_only_from_the_known_column():
    sales, known = promoted()

    def error(columns):
        linked = linked_panel(sales, known=columns)
        spec = data_spec(known=list(columns))
        model = trained("transformer", linked, spec, 170, steps=60, batch_size=32, width=16, context=14)
        return squared_error(model, linked, range(170, 194, 7))

    # Poisson noise alone leaves 15, and unforeseen promotions add 75.
    assert error(known) < 35 < 70 < error({})


def test_when_it_forecasts_then_its_activation_is_the_elu_that_it_trained_with():
    values = torch.tensor([-200, -3, -1e-3, 0, 1e-3, 3, 200])
    with torch.no_grad():
        assert Elu()(values).tolist() == pytest.approx([-1, -0.950213, -9.995e-4, 0, 1e-3, 3, 200], abs=1e-6)
