"""Play seasons of nights with seeded mishaps, and check what each night leaves as the latest run.

    python benchmarks/season.py [--nights 1000] [--seed 0]

A file of sales arrives each night for a synthetic chain, and `run` or `predict` follows, without Ray. After
it the latest run must equal a cold run on sound input, or the command must have refused or warned, naming
the cause. The mishap is then mended, and the next night must equal a cold run, without `--force`.
"""

from __future__ import annotations

import argparse
import multiprocessing
import os
import random
import shutil
import signal
import sys
import tempfile
from collections import Counter
from collections.abc import Callable, Iterable
from contextlib import suppress
from datetime import date, timedelta
from functools import cache
from itertools import count, product
from pathlib import Path

import numpy as np

from rayforecast import Job, open_run
from rayforecast.errors import RayforecastError
from rayforecast.pipeline import commands, connection
from rayforecast.platform.runtime.progress import Progress

HISTORY, SEASON = 70, 40
SERIES = list(product(["s1", "s2", "s3", "s4"], "abc"))
WEEK = [0.8, 0.8, 0.9, 1.0, 1.2, 1.5, 0.8]


def when(day: int) -> str:
    return str(date(2024, 1, 1) + timedelta(day))


def lines(day: int, dated: int | None = None, draft: bool = False) -> list[str]:
    """A day's rows. A `draft` has figures that are restated later."""
    units = np.random.default_rng([day, draft]).poisson(np.linspace(20, 60, len(SERIES)) * WEEK[day % 7])
    return [f"{when(dated or day)},{s},{i},{sold}\n" for (s, i), sold in zip(SERIES, units, strict=True)]


def write(path: Path, rows: Iterable[str]) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text("date,store,item,units\n" + "".join(rows))


def command(folder: Path, name: str = "run", force: bool = False, **keys: object) -> list[str]:
    """Its warnings."""
    data = {"sales": str(folder / "sales"), "date": "date", "keys": ["store", "item"], "target": "units"}
    usual = {"horizon": 7, "models": ["ets"], "backtest": {"origins": 0}, "publish": {"keep_runs": 2}}
    job = Job(data=data, output=str(folder / "out"), **usual | keys)
    done = getattr(commands, name)(job, Progress(silent=True), force=force, connect=connection.inline)
    return done.manifest["warnings"]


def latest(folder: Path) -> list[dict]:
    return (
        open_run(folder / "out").forecasts(arrow=True).select(["store", "item", "date", "mean"]).to_pylist()
    )


@cache
def cold(day: int, draft: bool, trained: str) -> list[dict]:
    """`predict` learns from the days since its models were `trained`, so a cold one needs the same models."""
    with tempfile.TemporaryDirectory() as folder:
        rows = [row for earlier in range(day) for row in lines(earlier)] + lines(day, draft=draft)
        write(Path(folder, "sales/all.csv"), rows)
        command(Path(folder), cutoff=trained)
        command(Path(folder), "predict")
        return latest(Path(folder))


def is_as_cold(folder: Path, day: int, draft: bool = False) -> bool:
    trained = open_run(str(folder / "out")).manifest["models_from"][:10]
    return latest(folder) == cold(day, draft, min(trained, when(day)))


class Night:
    """Each mishap returns the words that would name its cause, or none if it must do no harm."""

    def __init__(self, folder: Path, day: int, chance: random.Random) -> None:
        self.folder, self.day, self.chance = folder, day, chance
        self.name, self.keys, self.sound = chance.choice(["run", "predict", "predict"]), {}, (day, False)
        self.file, self.extra = folder / f"sales/{day}.csv", folder / "sales/extra.csv"
        self.yesterday = folder / f"sales/{day - 1}.csv"
        write(self.file, lines(day))

    def calm(self) -> list[str]:
        return []

    def late(self) -> list[str]:
        self.file.unlink()
        self.sound = (self.day - 1, False)
        return []

    def lost(self) -> list[str]:
        self.yesterday.unlink()
        return [f"all series on {when(self.day - 1)}"]

    def repeated(self) -> list[str]:
        shutil.copy(self.file, self.extra)
        return ["extra.csv"]

    def restated(self) -> list[str]:
        write(self.file, lines(self.day, draft=True))
        self.sound = (self.day, True)
        return []

    def restated_beside(self) -> list[str]:
        write(self.extra, lines(self.day - 1, draft=True))
        return ["extra.csv"]

    def cut_off(self) -> list[str]:
        """Anywhere from the first row to the start of the last."""
        write(
            self.file, "".join(lines(self.day))[: self.chance.randint(1, len("".join(lines(self.day)[:-1])))]
        )
        return [self.file.name, when(self.day)]

    def misdated_row(self) -> list[str]:
        dated = self.day + self.chance.choice([1, 2, 3, 9, 30, 365])
        write(self.extra, lines(self.day, dated)[:1])
        return [when(dated)]

    def misdated_file(self) -> list[str]:
        write(self.file, lines(self.day, self.day + self.chance.choice([-7, -1, 1, 2, 3, 31])))
        return [self.file.name, when(self.day)]

    def forced(self) -> list[str]:
        write(self.extra, lines(self.day, self.day + 30)[:1])
        self.keys = {"force": True}
        return ["extra.csv"]

    def silent_store(self) -> list[str]:
        store = self.chance.choice(SERIES)[0]
        for day, file in [(self.day, self.file), (self.day - 1, self.yesterday)][: self.chance.randint(1, 2)]:
            write(file, (row for row in lines(day) if f",{store}," not in row))
        return [f"store='{store}'"]

    def _flip(self, files: Iterable[Path]) -> None:
        for file in self.chance.sample(found := sorted(files), min(len(found), 3)):
            content = bytearray(file.read_bytes())
            content[self.chance.randrange(len(content))] ^= 1 << self.chance.randrange(8)
            file.write_bytes(content)

    def damaged_cache(self) -> list[str]:
        self._flip(self.folder.glob("out/cache/pieces/*"))
        return []

    def damaged_run(self) -> list[str]:
        run = Path(open_run(self.folder / "out").path)
        self._flip([self.chance.choice([run / "manifest.json", run / "models/ensemble.json"])])
        return ["damaged"]

    def changed_key(self) -> list[str]:
        """`predict` must follow the key or name it."""
        key, value = self.chance.choice([("horizon", 3), ("models", ["croston"]), ("seed", 3)])
        self.name, self.keys = "predict", {key: value}
        return [f"{key} is"]

    def key_put_back(self) -> list[str]:
        self.name = "run"
        command(self.folder)
        with suppress(RayforecastError):
            command(
                self.folder,
                force=True,
                **self.chance.choice([{"horizon": 3}, {"cutoff": when(self.day + 9)}]),
            )
        return []

    def killed(self) -> list[str]:
        """Just before one of the job's changes to the disk. The scheduler then tries again."""
        before, last, changes = latest(self.folder), self.chance.randint(1, 50), count(1)

        def kill(event: str, _: object) -> None:
            if event == "os.rename" and next(changes) == last:
                os.kill(os.getpid(), signal.SIGKILL)

        process = multiprocessing.get_context("fork").Process(
            target=lambda: (sys.addaudithook(kill), command(self.folder, self.name))
        )
        process.start()
        process.join()
        assert process.exitcode in (0, -signal.SIGKILL)
        assert latest(self.folder) == before or is_as_cold(self.folder, self.day)
        if self.chance.random() < 0.5:
            self._flip(
                path for path in self.folder.glob("out/work/*/**/*") if path.is_file() and path.stat().st_size
            )
        return []

    def play(self, mishap: Callable[[Night], list[str]]) -> str:
        causes = mishap(self)
        try:
            outcome, said = "warned", command(self.folder, self.name, **self.keys)
        except RayforecastError as error:
            outcome, said = "refused", [str(error)]
        if not any(cause in text for cause in causes for text in said):
            same = outcome != "refused" and is_as_cold(self.folder, *self.sound)
            assert same, f"{self.name} on {when(self.day)}, {mishap.__name__}: {said}"
            outcome = "equal to a cold run"
        return outcome

    def mend(self) -> None:
        self.extra.unlink(missing_ok=True)
        for day, file in ((self.day, self.file), (self.day - 1, self.yesterday)):
            if not file.exists() or not file.read_text().endswith("units\n" + "".join(lines(day))):
                write(file, lines(day))


MISHAPS = [
    *(Night.late, Night.lost, Night.repeated, Night.restated, Night.restated_beside, Night.cut_off),
    *(Night.misdated_row, Night.misdated_file, Night.forced, Night.silent_store, Night.damaged_cache),
    *(Night.damaged_run, Night.changed_key, Night.key_put_back, Night.killed),
]


def season(folder: Path, mishaps: list[Callable[[Night], list[str]]], seed: int) -> Counter[tuple[str, str]]:
    """Two nights for each mishap: its own, and the one after it is mended. Raises `AssertionError`."""
    chance, seen = random.Random(seed), Counter[tuple[str, str]]()
    for week in range(0, HISTORY, 7):
        write(folder / f"sales/week{week}.csv", (row for day in range(week, week + 7) for row in lines(day)))
    write(folder / f"sales/{HISTORY}.csv", lines(HISTORY))
    command(folder)
    for day, mishap in zip(count(HISTORY + 1, 2), mishaps):
        night = Night(folder, day, chance)
        seen[mishap.__name__, night.play(mishap)] += 1
        night.mend()
        after = Night(folder, day + 1, chance)
        # The remedy for a damaged run is a new one.
        after.name = "run" if mishap is Night.damaged_run else after.name
        seen["the night after", after.play(Night.calm)] += 1
    return seen


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--nights", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    seen, seeds = Counter[tuple[str, str]](), count(arguments.seed)
    while (left := min(arguments.nights - seen.total(), SEASON)) > 1:
        with tempfile.TemporaryDirectory() as folder:
            print(f"Season {(seed := next(seeds))}", file=sys.stderr, flush=True)
            seen += season(Path(folder), random.Random(seed).choices(MISHAPS, k=left // 2), seed)
    print(f"{seen.total():,} nights. None went wrong in silence, and each night after a mishap recovered.")
    for (mishap, outcome), times in sorted(seen.items()):
        print(f"{mishap.replace('_', ' ')}: {times} {outcome}")


if __name__ == "__main__":
    main()
