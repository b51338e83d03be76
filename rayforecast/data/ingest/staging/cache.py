"""Staged pieces that are kept from run to run, so that a night reads only the files that changed.

The cache is one folder: the staged files, each named by a digest of all that it depends on, and an index.
A file is written whole or not at all, and the index last. It holds the files of the last two runs.
"""

from __future__ import annotations

import hashlib
import time
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import date
from functools import cache
from importlib.resources import files
from importlib.resources.abc import Traversable

import pyarrow as pa

from rayforecast.data.ingest.findings import as_day
from rayforecast.data.ingest.scratch import CACHED, stem_of
from rayforecast.data.ingest.staging.pieces import PieceTask, Staged
from rayforecast.data.readers.memo import FileMemo
from rayforecast.job.schema import Job
from rayforecast.platform.storage.folder import Folder

_INDEX = "index.json"
GRACE_SECONDS = 3600


@dataclass(frozen=True)
class _Entry:
    staged: Staged
    cutoff: date | None

    def serves(self, cutoff: date | None) -> bool:
        """A cutoff makes no difference to a piece that has no sales after it."""
        last = self.staged.last_sale
        both = (self.cutoff, cutoff)
        return last is None or self.cutoff == cutoff or all(not day or as_day(day) >= last for day in both)


class PieceCache:
    """With no folder, it keeps nothing."""

    def __init__(self, folder: Folder | None, job: Job) -> None:
        self.folder, self.cutoff = folder, job.cutoff
        self.memo, self._previous, self._present = FileMemo(), set[str](), set[str]()
        settings = job.data.model_dump(exclude={"sales": True, "tables": True, "assortment": {"table"}})
        self._settings = ascii(settings)
        if folder is None:
            return
        self.memo, self._present = FileMemo({}), {stem_of(name) for name in folder.names()}
        with suppress(FileNotFoundError, ValueError, KeyError, TypeError):
            index = folder.read_json(_INDEX)
            if index["code"] == _code_version():
                self.memo, self._previous = FileMemo(dict(index["results"])), set(index["pieces"])

    def key(self, task: PieceTask, calendar: list[str | None]) -> str | None:
        """`calendar` has the keys of the pieces that date this one's codes."""
        if None in calendar:
            return None
        source = replace(task.source, header=[], key_types={})
        return self.memo.key(task.piece.file, self._settings, task.table, source, task.piece, calendar)

    def name(self, *parts: object) -> str:
        """The name of the staged files that depend on `parts`, and on nothing else."""
        return CACHED + hashlib.sha256(ascii((_code_version(), parts)).encode()).hexdigest()[:32]

    def has(self, name: str) -> bool:
        """Whether an earlier run finished these files, and they are still there."""
        return name in self._previous and name in self._present

    def recall(self, key: str | None) -> Staged | None:
        entry: _Entry | None = self.memo.recall(key, _Entry)
        if entry and entry.serves(self.cutoff) and (not entry.staged.name or self.has(entry.staged.name)):
            return entry.staged
        return None

    def keep(self, key: str | None, staged: Staged) -> None:
        if not staged.findings.problems:
            self.memo.keep(key, _Entry, _Entry(staged, self.cutoff))

    def save(self, names: set[str]) -> None:
        """Record this run's staged files, and remove those that neither it nor the run before has used."""
        if self.folder is None:
            return
        index = {"code": _code_version(), "results": self.memo.used, "pieces": sorted(names)}
        self.folder.write_json(_INDEX, index, sealed=True)
        kept = names | self._previous | {stem_of(_INDEX)}
        for name, modified in self.folder.modified().items():
            # A recent file may belong to a job that is still running.
            if stem_of(name) not in kept and modified < time.time() - GRACE_SECONDS:
                self.folder.remove_file(name)


@cache
def _code_version() -> str:
    """Changes with the code that reads and stages files, so that an upgrade never meets stale pieces."""
    digest = hashlib.sha256(pa.__version__.encode())

    def add(entry: Traversable) -> None:
        if entry.is_dir():
            for child in sorted(entry.iterdir(), key=lambda child: child.name):
                add(child)
        elif entry.name.endswith(".py"):
            digest.update(entry.read_bytes())

    for package in ("data", "job"):
        add(files("rayforecast") / package)
    return digest.hexdigest()
