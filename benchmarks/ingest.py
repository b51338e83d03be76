"""CPU seconds of ingest on synthetic sales, in one process and without Ray.

    python benchmarks/ingest.py night FOLDER    # 20,000 series, four years of daily CSV files
    python benchmarks/ingest.py wide FOLDER     # 1,000,000 series of 120 days, a Parquet file for each store
    python benchmarks/ingest.py ranges FOLDER   # the same, and a table of 1,000,000 promotion ranges

The sales are written to FOLDER once. To time another checkout, put it first on PYTHONPATH.
"""

from __future__ import annotations

import argparse
import hashlib
import resource
import time
from collections import Counter
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq

from rayforecast.data.ingest.stage import ingest
from rayforecast.job.schema import Job
from rayforecast.platform.runtime.workers import InlineWorkers
from rayforecast.platform.storage.folder import Folder

FIRST = np.datetime64("2021-01-01")


class Timed(InlineWorkers):
    """Adds up the CPU time of each round."""

    def __init__(self) -> None:
        super().__init__()
        self.seconds: Counter[str] = Counter()

    def map(self, title: str, work: Callable[[Any], Any], items: Iterable[Any], **_: Any) -> list[Any]:
        began = time.process_time()
        results = [work(item) for item in items]
        self.seconds[title] += time.process_time() - began
        return results

    def tasks(self, title: str, work: Callable[[Any], Any], items: Iterable[Any], **_: Any) -> Any:
        return iter(self.map(title, work, items))

    def call(self, title: str, work: Callable[[], Any], **_: Any) -> Any:
        return self.map(title, lambda _: work(), [None])[0]


def sales(stores: np.ndarray, items: int, days: np.ndarray, seed: int) -> pa.Table:
    store, item, day = (axis.ravel() for axis in np.meshgrid(stores, np.arange(items), days, indexing="ij"))
    units = np.random.default_rng(seed).integers(0, 9, len(day), np.int16)
    return pa.table({"date": FIRST + day, "store": store, "item": item, "units": units}).filter(units > 0)


def write_day(folder: Path, day: int, seed: int = 0) -> None:
    pyarrow.csv.write_csv(
        sales(np.arange(20), 1000, np.array([day]), day + seed), folder / f"{FIRST + day}.csv"
    )


def measure(label: str, job: Job, scratch: Path, **options: Any) -> str:
    """Prints the times, and returns a digest of the shards."""
    workers, began, digest = Timed(), time.process_time(), hashlib.sha256()
    dataset = ingest(job, Folder(str(scratch)), workers, **options)
    total = time.process_time() - began
    rounds = ", ".join(f"{title.lower()} {seconds:.1f}" for title, seconds in workers.seconds.items())
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    print(f"{label}: {total:.1f} s for {dataset.series:,} series ({rounds}); peak so far {peak:.2f} GB")
    for path in sorted(scratch.glob("*.*")):
        digest.update(path.read_bytes())
    Folder(str(scratch)).remove()
    return digest.hexdigest()


def night(folder: Path, job: Job) -> None:
    for day in range(1460):
        if not (folder / "sales" / f"{FIRST + day}.csv").exists():
            write_day(folder / "sales", day)
    (folder / "sales" / f"{FIRST + 1460}.csv").unlink(missing_ok=True)
    cache, shards = Folder(str(folder / "cache")), folder / "shards"
    cache.remove()
    measure("cold", job, shards, cache=cache)
    write_day(folder / "sales", 1460)
    measure("one new file", job, shards, cache=cache)
    write_day(folder / "sales", 700, seed=time.time_ns() % 2**30)
    (folder / "sales" / f"{FIRST + 300}.csv").unlink()
    warm = measure("one corrected, one deleted", job, shards, cache=cache)
    print("identical shards:", warm == measure("without a cache", job, shards))


def promotions(path: Path, stores: int) -> None:
    rng, count = np.random.default_rng(0), 1000 * stores
    start = FIRST + rng.integers(0, 148, count)
    columns = {"store": rng.integers(0, stores, count), "item": rng.integers(0, 1000, count), "start": start}
    columns |= {"end": start + rng.integers(0, 28, count), "discount": rng.integers(1, 6, count) / 10}
    pq.write_table(pa.table(columns), path)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("case", choices=["night", "wide", "ranges"])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--stores", type=int, default=1000, help="of 1,000 items each, for wide and ranges")
    arguments = parser.parse_args()
    folder = arguments.folder.resolve()
    (folder / "sales").mkdir(parents=True, exist_ok=True)
    data: dict[str, Any] = {
        "sales": folder / "sales",
        "date": "date",
        "keys": ["store", "item"],
        "target": "units",
    }
    if arguments.case == "ranges":
        promotions(folder / "promotions.parquet", arguments.stores)
        data |= {"tables": [folder / "promotions.parquet"], "ranges": [{"start": "start", "end": "end"}]}
        data |= {"known": ["discount"], "fill": {"discount": 0}}
    job = Job.model_validate({"data": data, "horizon": 28, "output": folder / "out"})
    if arguments.case == "night":
        night(folder, job)
        return
    for store in range(arguments.stores):
        if not (path := folder / "sales" / f"{store}.parquet").exists():
            pq.write_table(sales(np.array([store]), 1000, np.arange(120), store), path)
    measure(arguments.case, job, folder / "shards")


if __name__ == "__main__":
    main()
