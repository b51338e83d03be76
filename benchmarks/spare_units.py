"""What the charge for a spare unit saves, on synthetic demand whose distribution is known.

    python benchmarks/spare_units.py

Each row is the cost with a multiple of `policy.held_after`, over the cost with none. Holding costs 1.
"""

from __future__ import annotations

import numpy as np
from measure import show_table

from rayforecast.planning.orders import policy
from rayforecast.planning.orders.paths import PATHS

SERIES, CYCLES, WARM_UP, MULTIPLES = 60, 90, 10, (0.5, 1, 1.5)
CASES = [
    (5, 1, 1, 1, 5),
    (5, 1, 2, 1, 5),
    (5, 1, 4, 1, 5),
    (5, 4, 2, 1, 5),
    (0.7, 1.5, 2, 1, 5),
    (5, 2, 2, 1, 19),
    (5, 2, 4, 1, 50),
    (5, 2, 2, 3, 19),
    (5, 2, 6, 3, 19),
]


def cost(mean: float, dispersion: float, lead: int, review: int, shortage: float, multiple: float) -> float:
    random, none = np.random.default_rng(0), np.zeros(SERIES)

    def draw(*shape: int) -> np.ndarray:
        if dispersion == 1:
            return random.poisson(mean, shape).astype(np.float32)
        return random.negative_binomial(mean / (dispersion - 1), 1 / dispersion, shape).astype(np.float32)

    before, during = (draw(steps, SERIES, PATHS).cumsum(axis=0) for steps in (lead, review))
    demand, after = draw(CYCLES * review, SERIES), multiple * policy.held_after(lead, review)
    due, on_hand, total = np.zeros((len(demand) + lead, SERIES)), none + round(mean * lead), 0.0
    for period, wanted in enumerate(demand):
        if period % review == 0:
            stock = policy.stock_after(
                np.vstack([on_hand, due[period : period + lead]]).cumsum(axis=0), before
            )
            ahead = policy.Review.of(stock, np.zeros((review, SERIES)), during)
            due[period + lead] = policy.Lots.of(ahead, none, none, True).first(
                lambda order, ahead=ahead: ahead.marginal_cost(order, none + 1, none + shortage, after) >= 0
            )
        left = on_hand + due[period] - wanted
        on_hand = np.maximum(left, 0)
        total += np.maximum(left, -shortage * left).sum() * (period >= WARM_UP)
    return total


if __name__ == "__main__":
    rows = []
    for case in CASES:
        without = cost(*case, 0)
        rows.append([*case, *(f"{cost(*case, each) / without:.3f}" for each in MULTIPLES)])
    show_table(["mean", "variance over mean", "lead time", "review", "shortage", *map(str, MULTIPLES)], rows)
