"""The files that pass between the phases of ingest, as compressed Arrow."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import pyarrow as pa

from rayforecast.storage.folder import Folder

FIRST_DAY = "\0first"
"""Sits beside users' columns, so it has a name that none of them can have."""


@dataclass(frozen=True)
class Scratch:
    folder: Folder

    def write(self, name: str, table: pa.Table) -> None:
        whole = table.unify_dictionaries().combine_chunks()
        self.write_batches(name, whole.schema, whole.to_batches())

    def write_batches(self, name: str, schema: pa.Schema, batches: Iterable[pa.RecordBatch]) -> None:
        sink = pa.BufferOutputStream()
        options = pa.ipc.IpcWriteOptions(compression="lz4", use_threads=False)
        with pa.ipc.new_file(sink, schema, options=options) as writer:
            for batch in batches:
                writer.write_batch(batch)
        self.folder.write_bytes(name, sink.getvalue())

    def read(self, name: str) -> pa.Table:
        return _reader(pa.BufferReader(self.folder.read_bytes(name))).read_all()

    def read_batches(self, name: str, numbers: Iterable[int]) -> Iterator[pa.RecordBatch]:
        with self.folder.open(name) as file:
            reader = _reader(file)
            yield from (reader.get_batch(int(number)) for number in numbers)


def _reader(file: pa.NativeFile) -> pa.ipc.RecordBatchFileReader:
    return pa.ipc.open_file(file, options=pa.ipc.IpcReadOptions(use_threads=False))
