"""What the benchmarks share: chains, timed commands with their memory, and Markdown tables."""

from __future__ import annotations

import argparse
import json
import os
import platform
import re
import shutil
import subprocess
import sys
import threading
import time
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from importlib.metadata import version
from pathlib import Path
from typing import Any, TextIO

import psutil

GIB = 1 << 30
HORIZON = 28
COMMAND = shutil.which("rayforecast", path=os.path.dirname(sys.executable)) or "rayforecast"
CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
SAMPLING_SHARE = 0.02
"""Of one core: reading the memory of all processes is paced so that it takes no more."""
_STARTED = re.compile(r"^\S+ (.+): started$", re.MULTILINE)


@dataclass
class Cost:
    seconds: float = 0.0
    driver_bytes: int = 0
    """The peak resident size of the command's own process."""
    total_bytes: int = 0
    """The peak over all its processes together, with shared pages counted once."""
    worker_bytes: dict[str, int] = field(default_factory=dict)
    """For each step in the command's log, the peak resident size of its largest Ray worker."""


def arguments(description: str | None, cases: Iterable[str]) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=lambda text: Path(text).resolve(), help="for chains, outputs and logs")
    parser.add_argument("--case", action="append", choices=list(cases), help="may be repeated; default: all")
    parser.add_argument("--set", action="append", default=[], dest="sets", metavar="KEY=YAML")
    parser.add_argument("--items", type=int, default=10_000, help="in each store of a synthetic chain")
    parser.add_argument("--days", type=int, default=180, help="of history in a synthetic chain")
    return parser


def chain(folder: Path, stores: int, items: int, days: int, availability: bool = False) -> Path:
    """The job file of a synthetic chain, which is generated only if it is not there yet."""
    place = folder / "chains" / f"{stores}x{items}x{days}{'-availability' * availability}"
    call = (
        f"generate({str(place)!r}, {stores}, {items}, {days}, horizon={HORIZON}, availability={availability})"
    )
    code = f"from rayforecast.synthetic.chain import generate; {call}"
    timed([sys.executable, "-c", code], folder / "generate.log")
    return place / "job.yaml"


def emptied(folder: Path) -> Path:
    """A job would otherwise resume, or find nothing to do."""
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir(parents=True)
    return folder


def rayforecast(
    command: str, job: Path, place: Path, sets: Sequence[str], checkout: Path | None = None
) -> tuple[Cost, dict[str, Any]]:
    """Time `run` or `predict` with its output and log in `place`. Also returns the run's manifest.

    With a `checkout` of another commit, its code runs instead of the installed one.
    """
    # Both the driver and Ray's workers import from the folder in which `python -m` starts.
    program = [sys.executable, "-m", "rayforecast"] if checkout else [COMMAND]
    output = place / "output"
    options = [word for each in [*sets, f"output={json.dumps(str(output))}"] for word in ("--set", each)]
    cost = timed([*program, command, str(job), *options], place / f"{command}.log", checkout)
    run = json.loads((output / "latest.json").read_text())["path"]
    return cost, json.loads((output / run / "manifest.json").read_text())


def timed(command: Sequence[str], log: Path, folder: Path | None = None) -> Cost:
    """From the start of the process to its end."""
    print(f"{' '.join(command)} > {log}", file=sys.stderr, flush=True)
    log.parent.mkdir(parents=True, exist_ok=True)
    cost, ended, started = Cost(), threading.Event(), time.perf_counter()
    with (
        log.open("w") as file,
        subprocess.Popen(command, stdout=file, stderr=subprocess.STDOUT, cwd=folder) as process,
    ):
        watcher = threading.Thread(target=_watch, args=(process.pid, log, cost, ended), daemon=True)
        watcher.start()
        process.wait()
        cost.seconds = time.perf_counter() - started
    ended.set()
    watcher.join()
    if process.returncode:
        raise SystemExit(f"{log.read_text()[-2000:]}\nThe command ended with status {process.returncode}.")
    return cost


def _watch(pid: int, log: Path, cost: Cost, ended: threading.Event) -> None:
    due, step, workers = 0.0, "", []
    with suppress(psutil.NoSuchProcess), log.open(errors="replace") as lines:
        driver = psutil.Process(pid)
        while not ended.wait(0.1):
            cost.driver_bytes = max(cost.driver_bytes, driver.memory_info().rss)
            if time.monotonic() >= due:
                before, children = time.thread_time(), driver.children(recursive=True)
                cost.total_bytes = max(cost.total_bytes, sum(map(_share, [driver, *children])))
                workers = list(filter(_is_worker, children))
                due = time.monotonic() + max(0.5, (time.thread_time() - before) / SAMPLING_SHARE)
            if step := _latest_step(lines) or step:
                cost.worker_bytes[step] = max([cost.worker_bytes.get(step, 0), *map(_resident, workers)])


def _latest_step(log: TextIO) -> str | None:
    return next(reversed(_STARTED.findall(log.read())), None)


def _is_worker(process: psutil.Process) -> bool:
    try:
        return process.name().startswith("ray::")
    except psutil.Error:
        return False


def _resident(process: psutil.Process) -> int:
    try:
        return process.memory_info().rss
    except psutil.Error:
        return 0


def _share(process: psutil.Process) -> int:
    """Only Linux has the proportional size. Elsewhere the resident size counts shared pages repeatedly."""
    try:
        return process.memory_full_info().pss if psutil.LINUX else process.memory_info().rss
    except psutil.Error:
        return 0


def show_table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    for cells in [header, ["---"] * len(header), *rows]:
        print(f"| {' | '.join(map(str, cells))} |")
    print()


def show_hardware() -> None:
    processor = platform.processor() or platform.machine()
    with suppress(OSError, StopIteration):
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        processor = next(line for line in lines if line.startswith("model name")).split(":")[1].strip()
    packages = ", ".join(f"{name} {version(name)}" for name in ("rayforecast", "ray", "torch"))
    print(
        f"Hardware: {CORES} cores of {processor}, {psutil.virtual_memory().total / GIB:.0f} GiB, "
        f"{platform.system()}. Python {platform.python_version()}, {packages}."
    )
