"""Multi-head attention and the Transformer's blocks."""

from __future__ import annotations

import torch
from torch import Tensor, nn
from torch.nn import functional


def padding_mask(visible: Tensor) -> Tensor:
    """[B, 1, 1, keys] to add to attention scores. Finite, so that a window of padding gives no NaN."""
    return (visible[:, None, None, :] - 1) * 1e4


class Attention(nn.Module):
    def __init__(self, width: int, heads: int) -> None:
        super().__init__()
        self.heads = heads
        self.query = nn.Linear(width, width)
        self.key_value = nn.Linear(width, 2 * width, bias=False)
        self.output = nn.Linear(width, width)

    def split(self, values: Tensor) -> Tensor:
        return values.unflatten(-1, (self.heads, -1)).transpose(1, 2)

    def remember(self, source: Tensor) -> tuple[Tensor, Tensor]:
        """Keys and values, [B, heads, tokens, width / heads] each."""
        keys, values = self.key_value(source).chunk(2, -1)
        return self.split(keys), self.split(values)

    def attend(
        self, tokens: Tensor, memory: tuple[Tensor, Tensor], mask: Tensor | None = None, causal: bool = False
    ) -> Tensor:
        queries = self.split(self.query(tokens))
        mixed = functional.scaled_dot_product_attention(queries, *memory, attn_mask=mask, is_causal=causal)
        return self.output(mixed.transpose(1, 2).flatten(2))

    def forward(self, tokens: Tensor, source: Tensor, mask: Tensor | None = None) -> Tensor:
        return self.attend(tokens, self.remember(source), mask)


class FeedForward(nn.Sequential):
    def __init__(self, width: int, hidden: int, activation: type[nn.Module]) -> None:
        super().__init__(nn.Linear(width, hidden), activation(), nn.Linear(hidden, width))


class AddNorm(nn.Module):
    def __init__(self, width: int, dropout: float) -> None:
        super().__init__()
        self.dropout = nn.Dropout(dropout)
        self.norm = nn.LayerNorm(width)

    def forward(self, tokens: Tensor, change: Tensor) -> Tensor:
        return self.norm(tokens + self.dropout(change))


class EncoderLayer(nn.Module):
    def __init__(
        self, width: int, heads: int, hidden: int, dropout: float, activation: type[nn.Module]
    ) -> None:
        super().__init__()
        self.attention = Attention(width, heads)
        self.feed_forward = FeedForward(width, hidden, activation)
        self.after = nn.ModuleList(AddNorm(width, dropout) for _ in range(2))

    def forward(self, tokens: Tensor, mask: Tensor) -> Tensor:
        tokens = self.after[0](tokens, self.attention(tokens, tokens, mask))
        return self.after[1](tokens, self.feed_forward(tokens))


class DecoderLayer(nn.Module):
    """Causal self-attention, attention to the encoder's memory, and a feed-forward network."""

    def __init__(
        self, width: int, heads: int, hidden: int, dropout: float, activation: type[nn.Module]
    ) -> None:
        super().__init__()
        self.own = Attention(width, heads)
        self.cross = Attention(width, heads)
        self.feed_forward = FeedForward(width, hidden, activation)
        self.after = nn.ModuleList(AddNorm(width, dropout) for _ in range(3))

    def forward(
        self,
        tokens: Tensor,
        memory: Tensor,
        mask: Tensor,
        cache: dict[str, tuple[Tensor, Tensor]] | None = None,
    ) -> Tensor:
        """With a `cache`, which starts empty, `tokens` is the next step alone."""
        own = self.own.remember(tokens)
        remembered = cache["memory"] if cache else self.cross.remember(memory)
        if cache:
            own = (torch.cat([cache["own"][0], own[0]], 2), torch.cat([cache["own"][1], own[1]], 2))
        if cache is not None:
            cache.update(own=own, memory=remembered)
        tokens = self.after[0](tokens, self.own.attend(tokens, own, causal=cache is None))
        tokens = self.after[1](tokens, self.cross.attend(tokens, remembered, mask))
        return self.after[2](tokens, self.feed_forward(tokens))
