"""STANet's two attentions. Time comes first here, as the GRU reads it: L is the context and B windows."""

from __future__ import annotations

import torch
from torch import Tensor, nn
from torch.nn import functional

HIDDEN = -1e4
"""The score of what is masked. Finite, so that a window of padding gives no NaN."""


def _edge_bias(nodes: int, heads: int) -> nn.Parameter:
    """Values alone cannot tell a brand from a category. Each head starts out favouring one kind of edge."""
    return nn.Parameter(2.0 * (torch.arange(nodes)[:, None] == (nodes - 1 - torch.arange(heads)) % nodes))


class GraphAttention(nn.Module):
    """Eq. 1-2 at an item's node, whose neighbours are itself and its parents.

    A node's value is one number, so W^k moves out of the sum over neighbours, and the scorer's two
    halves collapse to two numbers a head. Nothing of size nodes x features is built.
    """

    def __init__(self, nodes: int, heads: int, features: int) -> None:
        super().__init__()
        self.transform = nn.Parameter(torch.randn(heads, features))
        self.scorer = nn.Parameter(torch.randn(2, heads, features) * 0.3 / features**0.5)
        self.edge_bias = _edge_bias(nodes, heads)

    def forward(self, values: Tensor, linked: Tensor) -> Tensor:
        """`values` [nodes, L, B], the item first, and its edges `linked` [nodes, B], to [L, B, features]."""
        own, other = (self.scorer * self.transform).sum(-1)[..., None, None]
        values = values[:, None]
        scores = functional.leaky_relu(own * values[:1] + other * values, 0.2)
        bias = self.edge_bias[..., None, None] + HIDDEN * (1 - linked[:, None, None])
        mixed = ((scores + bias).softmax(0) * values).sum(0)
        return functional.elu(mixed.permute(1, 2, 0) @ (self.transform / len(self.transform)))


class PlanAttention(nn.Module):
    """Eq. 1-2 over the plans of an item's parents, at each period of the context and the horizon.

    A head's result is a weighted mean of the nodes' plans, so it is zero where no neighbour plans anything.
    """

    def __init__(self, nodes: int, heads: int, plans: int, width: int) -> None:
        super().__init__()
        self.item = nn.Linear(width, heads, bias=False)
        self.node = nn.Linear(plans, heads, bias=False)
        self.edge_bias = _edge_bias(nodes, heads)

    def forward(self, plans: Tensor, linked: Tensor, item: Tensor) -> Tensor:
        """`plans` [B, nodes, T, C], `linked` [B, nodes] and `item` [B, width] to [B, T, heads * C]."""
        plans = (plans * linked[..., None, None]).transpose(0, 1)
        scores = functional.leaky_relu(self.item(item)[:, None] + self.node(plans), 0.2)
        bias = self.edge_bias[:, None, None] + HIDDEN * (1 - linked.T[..., None, None])
        return ((scores + bias).softmax(0)[..., None] * plans[..., None, :]).sum(0).flatten(2)


class VariableAttention(nn.Module):
    """Eq. 4-5: each hidden variable weighs its own history, with a scorer of its own.

    The score is bilinear in the variable's past and last values, plus a bias for each lag, which is
    how a variable comes to have its own period.
    """

    def __init__(self, context: int, variables: int) -> None:
        super().__init__()
        self.likeness = nn.Parameter(torch.ones(variables))
        self.size = nn.Parameter(torch.zeros(variables))
        self.lag_bias = nn.Parameter(torch.zeros(context, 1, variables))

    def forward(self, states: Tensor, seen: Tensor) -> Tensor:
        """`states` [L, B, variables] and `seen` [L, B] to the context vector [B, variables]."""
        scores = states * (self.likeness * states[-1] + self.size) + self.lag_bias
        return ((scores + HIDDEN * (1 - seen[..., None])).softmax(0) * states).sum(0)
