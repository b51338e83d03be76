"""Kill a small job at seeded random moments, and check what a reader sees and what a rerun gives.

    python benchmarks/soak.py [--kills 200] [--seed 0]

Each job is a forked process that runs the stages without Ray, on a synthetic chain and a local disk. It
starts from an output that holds the night before's run. Half of the kills come after a random delay. The
others come at a random one of the job's changes to the disk, which finds the short steps of publishing.
Half of the reruns are killed too, before the last one finishes.
"""

from __future__ import annotations

import argparse
import json
import multiprocessing
import os
import random
import shutil
import signal
import sys
import tempfile
import time
from collections import Counter
from datetime import date, timedelta
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from rayforecast.api import load
from rayforecast.pipeline import commands, connection
from rayforecast.platform.runtime.progress import Progress
from rayforecast.platform.storage.folder import Folder
from rayforecast.synthetic.chain import generate

FORK = multiprocessing.get_context("fork")
SETTINGS = ["models=[seasonal_naive]", "backtest.origins=1"]


class Night:
    """One job, which is run again and again on the same output."""

    def __init__(self, job_file: str, output: Path, *settings: str) -> None:
        self.job = load(job_file, [f"output={output}", *settings])
        self.changes = FORK.Value("i", 0, lock=False)

    def run(self, seconds: float | None = None, change: int | None = None) -> bool:
        """Whether it was killed: after `seconds`, or just before that change to the disk."""
        process = FORK.Process(target=self._work, args=(change,))
        process.start()
        process.join(seconds)
        if process.is_alive():
            process.kill()
            process.join()
        assert process.exitcode in (0, -signal.SIGKILL), "the job failed"
        return process.exitcode != 0

    def _work(self, change: int | None) -> None:
        self.changes.value = 0

        def count() -> None:
            self.changes.value += 1
            if self.changes.value == change:
                os.kill(os.getpid(), signal.SIGKILL)

        def counted(method):
            return lambda *arguments: (count(), method(*arguments))[1]

        # A write is counted between its draft and the rename that makes it visible.
        sys.addaudithook(lambda event, _: count() if event == "os.rename" else None)
        Folder.remove, Folder.remove_file = counted(Folder.remove), counted(Folder.remove_file)
        commands.run(self.job, Progress(silent=True), connect=connection.inline)


def read_run(run: Path) -> dict[str, object]:
    """Every file of a run: a table's content, and for any other that it has some."""
    return {
        path.relative_to(run).as_posix(): pq.ParquetFile(path).read(use_threads=False)
        if path.suffix == ".parquet"
        else path.stat().st_size > 0
        for path in run.rglob("*")
        if path.is_file() and not path.name.startswith(".")
    }


def read_latest(output: Path) -> dict[str, object]:
    return read_run(output / json.loads((output / "latest.json").read_text())["path"])


def same(first: dict[str, object], second: dict[str, object]) -> bool:
    def alike(one: object, other: object) -> bool:
        # Through pandas, for which a NaN equals a NaN.
        return one == other or (isinstance(one, pa.Table) and one.to_pandas().equals(other.to_pandas()))

    return first.keys() == second.keys() and all(alike(first[name], second[name]) for name in first)


def soak(folder: Path, kills: int, seed: int) -> Counter[str]:
    """How often a reader saw each whole run after a kill. Raises `AssertionError` at anything else."""
    pa.set_cpu_count(1)
    job_file, output, saved = (
        str(generate(folder / "chain", 2, 6, 70, horizon=7, overrides=SETTINGS)),
        folder / "out",
        folder / "saved",
    )
    # Also loads, once for all the forked jobs, what the stages import late.
    first = commands.run(
        load(job_file, [f"output={folder / 'warm'}"]), Progress(silent=True), connect=connection.inline
    )
    Night(job_file, output, f"cutoff={date.fromisoformat(first.manifest['cutoff']) - timedelta(1)}").run()
    shutil.copytree(output, saved)
    tonight, previous, started = Night(job_file, output), read_latest(output), time.monotonic()
    tonight.run()
    seconds, changes, undisturbed = time.monotonic() - started, tonight.changes.value, read_latest(output)
    assert not same(previous, undisturbed)

    chance, seen = random.Random(seed), Counter[str]()
    while seen.total() < kills:
        shutil.rmtree(output)
        shutil.copytree(saved, output)
        for _ in range(min(chance.choice([1, 2]), kills - seen.total())):
            moment = chance.choice(
                [{"seconds": chance.uniform(0, seconds)}, {"change": chance.randint(1, changes)}]
            )
            if tonight.run(**moment):
                latest = read_latest(output)
                assert same(latest, previous) or same(latest, undisturbed), (
                    f"a partial run, killed at {moment}"
                )
                seen["the night before's run" if same(latest, previous) else "tonight's run"] += 1
                for manifest in output.glob("runs/*/manifest.json"):
                    run = read_run(manifest.parent)
                    assert same(run, previous) or same(run, undisturbed), (
                        f"{manifest} is too early, at {moment}"
                    )
        tonight.run()
        assert same(read_latest(output), undisturbed), f"the rerun differs, after {moment}"
        assert len(list(output.glob("runs/*/manifest.json"))) == 2, f"a run was made twice, after {moment}"
    return seen


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--kills", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        seen = soak(Path(folder), arguments.kills, arguments.seed)
    print(f"{seen.total()} kills. Every rerun gave the tables of an undisturbed run.")
    for run, times in seen.items():
        print(f"After {times}, a reader saw the whole of {run}.")


if __name__ == "__main__":
    main()
