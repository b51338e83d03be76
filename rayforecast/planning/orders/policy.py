"""How much to order, from the paths of demand. A sale that finds no stock is lost, and is not owed.

The order answers only for its review: the periods from its arrival until the next order can be sold.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from rayforecast.panel.arrays import ratio
from rayforecast.planning.orders.paths import WEIGHTS

_FINEST = 2**-14
"""Of the most that could be needed: the step of an order that need not be whole."""
_CYCLE_POINTS = (np.arange(4) + 0.5) / 4


def stock_after(supply: np.ndarray, demand: np.ndarray) -> np.ndarray:
    """[N, K], from what has come in [1 + steps, N], starting with the stock, and the demand [steps, N, K].

    Both are totals so far. Sales that were lost took no stock: they are the largest shortfall on the way.
    """
    if not len(demand):
        return np.broadcast_to(supply[0, :, None], demand.shape[1:])
    short = demand - supply[1:, :, None]
    return short.max(axis=0, initial=0) - short[-1]


def expected_stock(supply: np.ndarray, demand: np.ndarray, mean: np.ndarray) -> np.ndarray:
    """[N]. The paths are scaled to the published `mean`, so that ample stock falls by exactly that."""
    scale = ratio(mean, demand[-1] @ WEIGHTS)[:, None] if len(demand) else 1
    return np.maximum(stock_after(supply, demand * scale) @ WEIGHTS, supply[-1] - mean)


@dataclass(frozen=True)
class Review:
    """What happens in the review for any `order` [N]."""

    short: np.ndarray
    """[steps, N, K]: the demand so far, less the stock at arrival and the other orders that have come."""
    need: np.ndarray
    """The order that would have lost no sale so far."""

    @classmethod
    def of(cls, stock: np.ndarray, arrived: np.ndarray, demand: np.ndarray) -> Review:
        short = demand - arrived[:, :, None] - stock
        need = short.copy()
        for step in range(1, len(need)):
            np.maximum(need[step], need[step - 1], out=need[step])
        return cls(short, need)

    def in_stock(self, order: np.ndarray) -> np.ndarray:
        return np.minimum((self.need[-1] <= order[:, None]) @ WEIGHTS, 1)

    def cost(self, order: np.ndarray, holding: np.ndarray, shortage: np.ndarray) -> np.ndarray:
        covered = np.maximum(self.need, order[:, None])
        left, lost = (covered - self.short).sum(axis=0), covered[-1] - order[:, None]
        return holding * (left @ WEIGHTS) + shortage * (lost @ WEIGHTS)

    def marginal_cost(
        self, order: np.ndarray, holding: np.ndarray, shortage: np.ndarray, after: float
    ) -> np.ndarray:
        """Of one unit more. It saves a sale, or is held through the review and for `after` periods more."""
        spare = (self.need <= order[:, None]) @ WEIGHTS
        return holding * (spare.sum(axis=0) + after * spare[-1]) - shortage * (1 - spare[-1])


@dataclass(frozen=True)
class Lots:
    """The quantities that can be ordered: 0, and the multiples of `step` from `least` on. [N] each."""

    step: np.ndarray
    least: np.ndarray
    most: np.ndarray
    """The number of steps that covers every path."""

    @classmethod
    def of(cls, review: Review, pack: np.ndarray, minimum: np.ndarray, whole_numbers: bool) -> Lots:
        """A `pack` or a `minimum` of 0 is none."""
        largest = review.need[-1].max(axis=1, initial=0).astype(np.float64)
        step = np.where(pack > 0, pack, 1 if whole_numbers else np.maximum(largest * _FINEST, 1e-30))
        least = np.where((pack > 0) | whole_numbers, np.ceil(minimum / step - 1e-9) * step, minimum)
        return cls(step, least, np.ceil(largest / step))

    def first(self, enough: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """The smallest of them that is `enough`, by bisection."""
        low, high = np.zeros_like(self.most), self.most
        for _ in range(int(self.most.max(initial=0)).bit_length()):
            middle = (low + high) // 2
            found = enough((middle * self.step).astype(np.float32))
            low, high = np.where(found, low, np.minimum(middle + 1, high)), np.where(found, middle, high)
        return np.where(high > 0, np.maximum(high * self.step, self.least), 0)

    def before(self, order: np.ndarray) -> np.ndarray:
        lower = order - self.step
        return np.where(lower >= self.least * (1 - 1e-9), lower, 0)


def order_for_service(review: Review, lots: Lots, level: np.ndarray) -> np.ndarray:
    """The least that runs out no more often than `level` allows."""
    return lots.first(lambda order: review.in_stock(order) >= level)


def held_after(lead_time: int, review: int) -> float:
    """For how many further periods a unit that is spare at the end of the review is charged.

    The next order is placed before the last `lead_time` periods have sold, so it cannot allow for what they
    leave. A prior: the share of the demand that it has not seen, of one more review. With no lead time it is
    0, and the order is the newsvendor's. See docs/guides/orders.md for the evidence.
    """
    return review * lead_time / (lead_time + review)


def order_for_costs(
    review: Review, lots: Lots, holding: np.ndarray, shortage: np.ndarray, sold: np.ndarray, lead_time: int
) -> np.ndarray:
    """What costs least. `sold` is what each later review is expected to sell.

    A lot may last many reviews, and is dearest to hold in its first. So the last lot is ordered if doing
    without it costs more than an average review of its life does.
    """
    after = held_after(lead_time, len(review.need))
    high = lots.first(lambda order: review.marginal_cost(order, holding, shortage, after) >= 0)
    low = lots.before(high)
    last = np.where(sold > 0, np.minimum(low + sold, high), high)
    shares = _CYCLE_POINTS if (last < high).any() else [0]
    without, *over_life = (
        review.cost(each.astype(np.float32), holding, shortage)
        for each in (low, *(high + share * (last - high) for share in shares))
    )
    return np.where(np.mean(over_life, axis=0) < without, high, low)
