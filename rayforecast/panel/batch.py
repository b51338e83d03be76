"""What a network reads. B is windows, L the context and H the horizon."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any, Generic, TypeVar

A = TypeVar("A")
"""The array type: numpy as built, torch in a network."""


@dataclass(frozen=True)
class Factors(Generic[A]):
    """The columns of one role: float `numbers` and integer `labels`, columns last."""

    numbers: A
    labels: A


@dataclass(frozen=True)
class Batch(Generic[A]):
    """Windows in blocks of equal size that share an origin. Sales are divided by `scale`."""

    sales: A
    """[B, L]; zero where not seen."""
    seen: A
    """[B, L]; one where sales are known, and otherwise zero."""
    scale: A
    """[B]: each window's usual sales, from its own past."""
    served: A
    """[B]; zero for padding, and for a series with too little history for a network."""
    summary: A
    """[B, features] of the long history."""
    profile: A
    """[B, H, features] of the long history for each step, such as the mean on that step's weekday."""
    shared: A
    """[B, H, features] that a whole group shares. Read only linearly, or a network would memorise dates."""
    anchor: A
    """[B, H]: a positive seasonal mean, which a network corrects."""
    calendar: A
    """[B, L + H, features]."""
    clock: A
    """[B, L + H]: the time in seasons (weeks, for daily data), from the start of the origin's season."""
    static: Factors[A]
    """[B, columns]."""
    known: Factors[A]
    """[B, L + H, columns]."""
    observed: Factors[A]
    """[B, L, columns]."""
    events: Factors[A]
    """[B, L, columns]."""
    parents: A
    """[B, P, L]: the series' categories and brand, each divided by its own scale."""
    has_parent: A
    """[B, P]: the edges of the product graph."""
    group: A
    """[B, L]: the sales of the series' group, divided by their own scale."""
    plans: A
    """[B, L + H, plans]: the series' numeric `known` columns and its price, against their usual values.

    For its neighbours to read. This and `parent_plans` have no plans unless the network needs them.
    """
    parent_plans: A
    """[B, 1 + P, L + H, plans]: the same of the other series in its group, and in each parent."""
    expected: A
    """[B, L + H]: a baseline's forecast of each period, for a network that corrects one; otherwise [B, 0]."""
    held_out: A
    """[B, H]; one where such a network must not learn from the target, since it will be judged by it."""
    subset: A
    """[blocks, size]: equal within a block for series of one co-integrated subset."""
    target: A
    """[B, H]; all zero when forecasting."""
    weight: A
    """[B, H]: each target's share of the loss; zero where there is none."""

    def convert(self, function: Callable[[A], Any]) -> Batch[Any]:
        def apply(value: Any) -> Any:
            if isinstance(value, Factors):
                return Factors(function(value.numbers), function(value.labels))
            return function(value)

        return Batch(**{item.name: apply(getattr(self, item.name)) for item in fields(self)})
