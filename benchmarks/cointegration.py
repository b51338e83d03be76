"""Engle-Granger tests a second: statsmodels, the batched test on one core, and through Ray on all.

    python benchmarks/cointegration.py

Every pair is tested in full, whatever its series' stationarity. The batched times include making the
series and testing their stationarity. Ray's start-up and each side's first call are not timed.
"""

from __future__ import annotations

import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import ray
from statsmodels.tsa.stattools import coint

from rayforecast.job.operations import ClusterSpec
from rayforecast.platform.runtime.allocator import keep_freed_memory
from rayforecast.platform.runtime.session import start_workers
from rayforecast.relations.cointegration.engle_granger import Candidates

WINDOW = 30
SERIES = 600
PAIRS = SERIES * (SERIES - 1) // 2
TASKS = 24
STATSMODELS_PAIRS = 1500


def make_pairs(seed: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Random walks, series that share one walk, and counts, a third each; and all their pairs."""
    rng = np.random.default_rng(seed)
    shape = (SERIES // 3, WINDOW)
    walks = rng.normal(size=shape).cumsum(axis=1)
    series = np.vstack([walks, walks[0] + rng.normal(size=shape), rng.poisson(1.0, shape)])
    return series, *np.tril_indices(SERIES, -1)


def batched(seed: int) -> int:
    series, left, right = make_pairs(seed)
    return int(Candidates.of(series).cointegrated(left, right).sum())


def timed(work: Callable[[], list]) -> tuple[list, float]:
    start = time.perf_counter()
    return work(), time.perf_counter() - start


def statsmodels_rate() -> float:
    series, left, right = make_pairs(0)
    sample = np.random.default_rng(0).choice(PAIRS, STATSMODELS_PAIRS, replace=False)
    left, right = left[sample], right[sample]
    coint(series[0], series[1])
    expected, seconds = timed(
        lambda: [coint(series[i], series[j])[0] for i, j in zip(left, right, strict=True)]
    )
    difference = np.abs(Candidates.of(series).statistics(left, right) - expected).max()
    print(f"largest difference from statsmodels in {len(sample):,} statistics: {difference:.1e}")
    return len(sample) / seconds


def main() -> None:
    keep_freed_memory()  # As Ray's workers do, or one core would look slower than it is.
    reference = statsmodels_rate()
    print(f"statsmodels      {reference:>12,.0f} pairs/s")

    batched(0)
    expected, seconds = timed(lambda: [batched(seed) for seed in range(TASKS)])
    one_core = TASKS * PAIRS / seconds
    print(f"batched, 1 core  {one_core:>12,.0f} pairs/s  {one_core / reference:,.0f} x statsmodels")

    with (
        tempfile.TemporaryDirectory() as logs,
        start_workers(ClusterSpec(), Path(logs) / "ray.log") as workers,
    ):
        cores = int(ray.cluster_resources()["CPU"])
        list(workers.tasks("warm-up", batched, range(3 * cores)))
        found, seconds = timed(lambda: list(workers.tasks("pairs", batched, range(TASKS))))
    if found != expected:
        raise SystemExit("Ray's results differ from those on one core.")
    with_ray = TASKS * PAIRS / seconds
    print(f"batched, Ray     {with_ray:>12,.0f} pairs/s  {with_ray / one_core:.2f} x one core, on {cores}")


if __name__ == "__main__":
    main()
