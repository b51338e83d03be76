import numpy as np
import pytest
import torch
from scipy.special import logsumexp

from rayforecast.models.sdpanet.alignment import alignment_loss


def naive_loss(forecast, actual, gamma):
    """Cuturi and Blondel's forward table, then their backward table of expected alignments."""
    size = len(actual)
    cost = np.abs(actual[:, None] - forecast[None, :])
    value = np.full((size + 1, size + 1), np.inf)
    value[0, 0] = 0
    for m in range(size):
        for n in range(size):
            before = np.array([value[m, n], value[m, n + 1], value[m + 1, n]])
            value[m + 1, n + 1] = cost[m, n] - gamma * logsumexp(-before / gamma)
    value = value[1:, 1:]
    expected = np.zeros((size, size))
    expected[-1, -1] = 1
    for m in reversed(range(size)):
        for n in reversed(range(size)):
            for i, j in ((m + 1, n), (m, n + 1), (m + 1, n + 1)):
                if i < size and j < size:
                    expected[m, n] += expected[i, j] * np.exp(
                        (value[i, j] - cost[i, j] - value[m, n]) / gamma
                    )
    steps = np.arange(size)
    return (expected * (steps[:, None] - steps[None, :]) ** 2).sum() / size**2


def sample(batch, horizon, dtype=torch.float64):
    return torch.randn(2, batch, horizon, dtype=dtype, generator=torch.Generator().manual_seed(horizon))


@pytest.mark.parametrize("gamma", [0.01, 1.0])
@pytest.mark.parametrize("horizon", [1, 2, 3, 4, 7, 28])
def test_when_compared_with_the_naive_tables_then_the_loss_agrees(horizon, gamma):
    forecast, actual = sample(2, horizon)
    expected = [naive_loss(f.numpy(), a.numpy(), gamma) for f, a in zip(forecast, actual, strict=True)]
    np.testing.assert_allclose(alignment_loss(forecast, actual, gamma), expected, atol=1e-9)


@pytest.mark.parametrize("gamma", [0.05, 1.0])
@pytest.mark.parametrize("horizon", [1, 2, 6])
def test_when_differentiated_then_gradcheck_passes(horizon, gamma):
    forecast, actual = sample(2, horizon)
    assert torch.autograd.gradcheck(lambda f: alignment_loss(f, actual, gamma), forecast.requires_grad_())


@pytest.mark.parametrize("scale", [0.0, 1.0, 1e6])
def test_when_gamma_is_small_in_float32_then_gradients_are_finite(scale):
    forecast, actual = sample(16, 28, torch.float32) * scale
    loss = alignment_loss(forecast.requires_grad_(), actual, 0.01)
    loss.sum().backward()
    assert loss.isfinite().all() and forecast.grad.isfinite().all()
    assert scale != 1.0 or forecast.grad.abs().max() > 0.01


def test_when_a_peak_is_later_then_the_loss_is_larger():
    peaks = torch.eye(12)
    loss = alignment_loss(peaks[[3, 5, 8]], peaks[[3, 3, 3]], 0.01)
    assert loss[0] < loss[1] < loss[2]
