"""Finds every shard's co-integrated subsets as parallel tasks, and publishes the latest.

The unit of work, called a *cell* here, is one block of series in one window of time. A shard's cells are
numbered by window and then by block.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import accumulate

import numpy as np
import pyarrow as pa
from pydantic import BaseModel

from rayforecast.job.data import DataSpec
from rayforecast.panel.blocks import Subsets, cut_blocks
from rayforecast.panel.dataset import Dataset
from rayforecast.panel.timeline import Timeline
from rayforecast.platform.runtime.workers import Workers
from rayforecast.platform.storage.folder import Folder
from rayforecast.platform.storage.shards import read_series, read_shard, shard_name
from rayforecast.relations.cointegration.cache import DIGEST_BYTES, ResultCache, digest_windows
from rayforecast.relations.cointegration.subsets import count_passes, label_type, split_into_subsets

FEWEST_TASKS = 4
TASK_WINDOWS = 500_000
"""Series times windows in one task: seconds of work, against the cost of reading the shard."""
BATCH_VALUES = 2_000_000
"""Sales values tested at once, which bounds a task's memory."""


class SubsetSummary(BaseModel):
    """What the stage did, and what it found in the latest window."""

    pairs_tested: int
    """Engle-Granger tests in this run, those for the two shares included."""
    windows_tested: int
    windows_reused: int
    """Both count a window once for each block."""
    share_passed: float
    """Of all pairs within a block."""
    share_by_chance: float
    """The same, with one series of each pair reversed in time."""
    subsets: int
    """Those of two series or more."""
    sizes: dict[int, int]
    """The number of subsets of each size; size 1 counts the lone series."""


@dataclass(frozen=True)
class _SubsetJob:
    dataset: Dataset
    spec: DataSpec
    folder: Folder
    cache: Folder
    block_size: int
    window: int
    ends: np.ndarray

    def parts(self, shard: int) -> int:
        work = self.dataset.shard_sizes[shard] * len(self.ends)
        return max(FEWEST_TASKS // len(self.dataset.shards), 1 + work // TASK_WINDOWS)

    def blocks(self, series: pa.Table) -> np.ndarray:
        return cut_blocks(series, self.spec.group, self.spec.categories, self.block_size)


def window_ends(timeline: Timeline, window: int, stride: int, periods: int) -> np.ndarray:
    """The ends of the whole windows that serve the last `periods` origins, the cutoff's included.

    They are fixed in the calendar, so runs with other first and last periods share their windows.
    """
    first_origin = timeline.length - periods + 1
    first = first_origin - (timeline.first_ordinal + first_origin) % stride
    ends = np.arange(first, timeline.length + 1, stride)
    return ends[ends >= window]


def find_subsets(
    dataset: Dataset,
    spec: DataSpec,
    folder: Folder,
    cache: Folder,
    workers: Workers,
    *,
    block_size: int,
    window: int,
    stride: int,
    periods: int,
) -> SubsetSummary:
    """Write each shard's `Subsets` to `folder`, testing only the cells that `cache` does not hold."""
    ends = window_ends(dataset.timeline, window, stride, periods)
    plan = _SubsetJob(dataset, spec, folder, cache, block_size, window, ends)
    parts = [(shard, part) for shard in dataset.shards for part in range(plan.parts(shard))]
    counts: Counter[str] = Counter()
    for counted in workers.tasks("Testing co-integration", partial(_test_part, plan), parts):
        counts.update(counted)
    sizes: Counter[int] = Counter()
    for counted_sizes in workers.tasks("Forming subsets", partial(_join_parts, plan), dataset.shards):
        sizes.update(counted_sizes)
    (folder / "parts").remove()
    return SubsetSummary(
        pairs_tested=counts["pairs_tested"],
        windows_tested=counts["windows"] - counts["windows_reused"],
        windows_reused=counts["windows_reused"],
        share_passed=counts["passed"] / max(counts["pairs"], 1),
        share_by_chance=counts["by_chance"] / max(counts["pairs"], 1),
        subsets=sizes.total() - sizes[1],
        sizes=dict(sorted(sizes.items())),
    )


def read_subsets(folder: Folder, shard: int) -> Subsets:
    return Subsets(**folder.read_arrays(_file(shard)))


def publish_subsets(
    dataset: Dataset, spec: DataSpec, folder: Folder, destination: Folder, workers: Workers
) -> None:
    """Write each series' keys, `subset`, its `size` and `window_end` in the latest window, as Parquet."""
    work = partial(_publish_shard, dataset, spec, folder, destination)
    first_ids = accumulate(dataset.shard_sizes, initial=0)
    list(workers.tasks("Writing subsets", work, zip(dataset.shards, first_ids, strict=False)))


def _file(shard: int, suffix: str | int | None = None) -> str:
    return shard_name(shard) + ("" if suffix is None else f"-{suffix}") + ".safetensors"


def _test_part(plan: _SubsetJob, item: tuple[int, int]) -> dict[str, int]:
    shard, part = item
    panel = read_shard(plan.dataset, shard)
    blocks = plan.blocks(panel.series)
    # Cells are dealt out in turn, so that a later run's few new windows still spread over all parts.
    cells = np.arange(part, len(plan.ends) * len(blocks), plan.parts(shard))
    latest = cells[cells >= (len(plan.ends) - 1) * len(blocks)]
    batches = partial(_sales_of_cells, plan, panel.sales, blocks)
    cached = ResultCache.read(plan.cache, _file(shard, "labels"), plan.block_size)
    labels = _cached_or_tested(cached, split_into_subsets, batches, cells, label_type(plan.block_size))
    cached = ResultCache.read(plan.cache, _file(shard, "passes"), 2)
    passes = _cached_or_tested(cached, count_passes, batches, latest, np.dtype(np.int64))
    (plan.folder / "parts").write_arrays(
        _file(shard, part),
        {
            "labels": labels.values,
            "labels_digests": labels.digests,
            "passes": passes.values,
            "passes_digests": passes.digests,
        },
    )
    members = (blocks[latest % len(blocks)] >= 0).sum(axis=1)
    return {
        "windows": len(cells),
        "windows_reused": labels.reused,
        "pairs_tested": labels.pairs_tested + passes.pairs_tested,
        "pairs": int((members * (members - 1) // 2).sum()),
        "passed": int(passes.values[:, 0].sum()),
        "by_chance": int(passes.values[:, 1].sum()),
    }


def _sales_of_cells(
    plan: _SubsetJob, sales: np.ndarray, blocks: np.ndarray, cells: np.ndarray
) -> Iterator[tuple[slice, np.ndarray]]:
    """Batches of `cells`, each with its sales [M, size, window]; padding is NaN."""
    step = max(1, BATCH_VALUES // (plan.block_size * plan.window))
    for start in range(0, len(cells), step):
        batch = slice(start, start + step)
        windows, block_numbers = np.divmod(cells[batch], len(blocks))
        rows = blocks[block_numbers]
        spans = np.lib.stride_tricks.sliding_window_view(sales, plan.window, axis=1)
        values = spans[rows, plan.ends[windows, None] - plan.window]
        values[rows < 0] = np.nan
        yield batch, values


@dataclass(frozen=True)
class _Results:
    digests: np.ndarray
    values: np.ndarray
    reused: int
    pairs_tested: int


def _cached_or_tested(
    cached: ResultCache,
    test: Callable[[np.ndarray], tuple[np.ndarray, int]],
    batches: Callable[[np.ndarray], Iterator[tuple[slice, np.ndarray]]],
    cells: np.ndarray,
    dtype: np.dtype,
) -> _Results:
    digests = np.empty((len(cells), DIGEST_BYTES), np.uint8)
    for batch, sales in batches(cells):
        digests[batch] = digest_windows(sales)
    rows = cached.find(digests)
    values = np.empty((len(cells), cached.values.shape[1]), dtype)
    values[rows >= 0] = cached.values[rows[rows >= 0]]
    new = np.flatnonzero(rows < 0)
    pairs_tested = 0
    for batch, sales in batches(cells[new]):
        values[new[batch]], tested = test(sales)
        pairs_tested += tested
    return _Results(digests, values, len(cells) - len(new), pairs_tested)


def _join_parts(plan: _SubsetJob, shard: int) -> dict[int, int]:
    """Write the shard's subsets and renew its cache. Returns how many subsets have each size."""
    parts = [(plan.folder / "parts").read_arrays(_file(shard, part)) for part in range(plan.parts(shard))]
    blocks = plan.blocks(read_series(plan.dataset, shard))
    labels = np.empty((len(plan.ends), *blocks.shape), label_type(plan.block_size))
    for number, part in enumerate(parts):
        labels.reshape(-1, plan.block_size)[number :: len(parts)] = part["labels"]
    plan.folder.write_arrays(_file(shard), {"blocks": blocks, "ends": plan.ends, "labels": labels})
    for kind in ("labels", "passes"):
        digests, values = (np.concatenate([part[key] for part in parts]) for key in (f"{kind}_digests", kind))
        cached = ResultCache.read(plan.cache, _file(shard, kind), values.shape[1])
        cached.updated(digests, values).write(plan.cache, _file(shard, kind))
    sizes = np.bincount(_latest_subsets(Subsets(blocks, plan.ends, labels), plan.dataset.timeline))
    return Counter(sizes[sizes > 0].tolist())


def _latest_subsets(subsets: Subsets, timeline: Timeline) -> np.ndarray:
    """For each row of the shard, the row of its subset's last member at the cutoff."""
    count = len(subsets.blocks)
    labels = subsets.at(np.full(count, timeline.length), np.arange(count))
    return np.take_along_axis(subsets.blocks, labels, axis=1)[subsets.blocks >= 0].astype(np.int64)


def _publish_shard(
    dataset: Dataset, spec: DataSpec, folder: Folder, destination: Folder, item: tuple[int, int]
) -> None:
    shard, first_id = item
    series, subsets = read_series(dataset, shard), read_subsets(folder, shard)
    ids = _latest_subsets(subsets, dataset.timeline)
    last_day = dataset.timeline.dates(subsets.ends[-1:] - 1)[0].item() if len(subsets.ends) else None
    columns = {key: series[key].cast(pa.type_for_alias(dataset.key_types[key])) for key in spec.keys}
    for name, values in (
        ("subset", first_id + ids),
        ("size", np.bincount(ids)[ids]),
        ("window_end", pa.repeat(pa.scalar(last_day, pa.date32()), len(ids))),
    ):
        # A key keeps its name: retailers do have a `size`.
        while name in columns:
            name += "_"
        columns[name] = values
    destination.write_table(f"part-{shard_name(shard)}.parquet", pa.table(columns))
