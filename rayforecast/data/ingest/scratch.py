"""The files that pass between the phases of ingest, as compressed Arrow."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import pyarrow as pa

from rayforecast.errors import RayforecastError
from rayforecast.platform.storage.checksums import with_checksum, without_checksum
from rayforecast.platform.storage.folder import Folder

# These sit beside users' columns, so they have names that none of those can have.
FIRST_DAY = "\0first"
LAST_SALE = "\0last"
LAST_DAY = "\0end"
SOLD_ROWS = "\0rows"


CACHED = "@"
"""Starts the name of a piece whose staged files are in the cache."""


class CacheLost(RayforecastError):
    """A file of the cache is gone or damaged."""


def stem_of(file: str) -> str:
    """The piece that a file of the cache belongs to."""
    return file.partition(".")[0]


@dataclass(frozen=True)
class Scratch:
    """A file's name is `kind/piece`."""

    folder: Folder
    cache: Folder | None = None
    respelt: bool = False
    """Whether `ids` means this run's own copies, in which similar keys are merged."""

    def _cached(self, name: str) -> str | None:
        """The file's name in the cache, if it is there."""
        kind, _, piece = name.partition("/")
        own = kind in ("routed", "split") or (kind == "ids" and self.respelt)
        return f"{piece}.{kind}" if piece.startswith(CACHED) and not own else None

    def write(self, name: str, table: pa.Table) -> None:
        whole = table.unify_dictionaries().combine_chunks()
        self.write_batches(name, whole.schema, whole.to_batches())

    def write_batches(self, name: str, schema: pa.Schema, batches: Iterable[pa.RecordBatch]) -> None:
        sink = pa.BufferOutputStream()
        options = pa.ipc.IpcWriteOptions(compression="lz4", use_threads=False)
        with pa.ipc.new_file(sink, schema, options=options) as writer:
            for batch in batches:
                writer.write_batch(batch)
        if self.cache and (cached := self._cached(name)):
            try:
                self.cache.write_bytes(cached, with_checksum(sink.getvalue()))
            except FileNotFoundError as error:
                raise CacheLost(f"{self.cache.uri} was removed while it was written to.") from error
        else:
            # An ingest that is cut short writes all of these again.
            self.folder.write_bytes(name, sink.getvalue(), durable=False)

    def read(self, name: str) -> pa.Table:
        if self.cache and (cached := self._cached(name)):
            try:
                return _reader(pa.BufferReader(without_checksum(self.cache.read_bytes(cached)))).read_all()
            except (OSError, ValueError) as error:
                raise CacheLost(f"{self.cache.uri}/{cached} is missing or damaged.") from error
        return _reader(pa.BufferReader(self.folder.read_bytes(name))).read_all()

    def read_batches(self, name: str, numbers: Sequence[int]) -> list[pa.RecordBatch]:
        return self.folder.read(name, lambda file: list(map(_reader(file).get_batch, numbers)))


def _reader(file: pa.NativeFile) -> pa.ipc.RecordBatchFileReader:
    return pa.ipc.open_file(file, options=pa.ipc.IpcReadOptions(use_threads=False))
