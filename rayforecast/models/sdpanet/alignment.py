"""SDPANet's alignment loss (eq. 19-21): how far in time a forecast must be warped to fit the sales."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn.functional import pad


def alignment_loss(forecast: Tensor, actual: Tensor, gamma: float) -> Tensor:
    """Soft-DTW's expected alignment under the cost |y_m - yhat_n|, times (m - n)^2 / H^2, summed.

    `forecast` and `actual` are [B, H]; the result is [B]. The expected alignment is soft-DTW's gradient
    in the cost, so the sum is its derivative along the penalty. One sweep over the anti-diagonals carries
    that tangent beside the value, and autograd's gradient of it is the second-order one.
    """
    batch, horizon = forecast.shape
    # Half precision cannot tell paths apart at a small gamma.
    dtype = torch.promote_types(forecast.dtype, torch.float32)
    # Time leads and the forecast is reversed, so that an anti-diagonal is one contiguous slice of each.
    sales = actual.to(dtype).T.contiguous() / gamma
    reverse = forecast.to(dtype).flip(1).T.contiguous() / gamma
    steps = torch.arange(horizon, dtype=dtype, device=forecast.device)[:, None]

    # An anti-diagonal holds -value / gamma, and the tangent, for m = first - 1 .. last + 1.
    score = _fence(-(sales[:1] - reverse[-1:]).abs(), -torch.inf)
    tangent = _fence(0 * score[1:2], 0.0)
    older_score, older_tangent = score.new_full((2, batch), -torch.inf), score.new_zeros(2, batch)
    for diagonal in range(1, 2 * horizon - 1):
        first, last = max(0, diagonal - horizon + 1), min(diagonal, horizon - 1)
        count = last - first + 1
        scores = _predecessors(older_score, score, first, count)
        tangents = _predecessors(older_tangent, tangent, first, count)
        weights, soft_best = _soft_choice(scores)
        start = horizon - 1 - diagonal + first
        cost = (sales[first : last + 1] - reverse[start : start + count]).abs()
        penalty = ((2 * steps[first : last + 1] - diagonal) / horizon) ** 2
        older_score, older_tangent = score, tangent
        score = _fence(soft_best - cost, -torch.inf)
        tangent = _fence((weights * tangents).sum(0) + penalty, 0.0)
    return tangent[1]


def _fence(cells: Tensor, value: float) -> Tensor:
    return pad(cells, (0, 0, 1, 1), value=value)


def _predecessors(older: Tensor, previous: Tensor, first: int, count: int) -> Tensor:
    """[3, count, B]: the cells (m-1, n-1), (m-1, n) and (m, n-1). Diagonals shrink once `first` > 0."""
    near, far = min(first, 1), min(first, 2)
    return torch.stack(
        [older[far : far + count], previous[near : near + count], previous[near + 1 : near + 1 + count]]
    )


def _soft_choice(scores: Tensor) -> tuple[Tensor, Tensor]:
    """Softmax and log-sum-exp over the first axis, from one exponential."""
    best = scores.detach().amax(0)
    # The floor keeps weights, and products of them in the backward pass, clear of slow denormal numbers.
    odds = (scores - best).clamp(min=-30.0).exp()
    total = odds.sum(0)
    return odds / total, best + total.log()
