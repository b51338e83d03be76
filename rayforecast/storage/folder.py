"""A folder on a local disk or on S3, behind one interface."""

from __future__ import annotations

import json
import os
import uuid
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.fs as pafs
import pyarrow.parquet as pq
import safetensors.numpy


@cache
def _bucket(name: str) -> pafs.FileSystem:
    return pafs.FileSystem.from_uri(f"s3://{name}")[0]


def locate(uri: str) -> tuple[pafs.FileSystem, str]:
    """The file system of a local path or an `s3://` address, and the path within it."""
    if uri.startswith("s3://"):
        path = uri.removeprefix("s3://")
        return _bucket(path.split("/")[0]), path
    return pafs.LocalFileSystem(), os.path.abspath(uri)


@dataclass(frozen=True)
class Folder:
    """Holds only its address, so it travels to any worker. A file appears whole or not at all."""

    uri: str

    def __truediv__(self, name: str) -> Folder:
        return Folder(f"{self.uri.rstrip('/')}/{name}")

    def _locate(self, name: str) -> tuple[pafs.FileSystem, str]:
        return locate((self / name).uri.rstrip("/"))

    def exists(self, name: str = "") -> bool:
        system, path = self._locate(name)
        return system.get_file_info(path).type != pafs.FileType.NotFound

    def names(self) -> list[str]:
        """The files and folders directly inside, sorted; none if the folder does not exist."""
        system, path = self._locate("")
        return sorted(f.base_name for f in system.get_file_info(pafs.FileSelector(path, allow_not_found=True)))

    def remove(self) -> None:
        """Delete the folder and all in it, if it exists."""
        system, path = self._locate("")
        if self.exists():
            system.delete_dir(path)

    def open(self, name: str) -> pa.NativeFile:
        """The file, for reading parts of it."""
        system, path = self._locate(name)
        return system.open_input_file(path)

    def read_bytes(self, name: str) -> bytes:
        with self.open(name) as file:
            return file.read()

    def write_bytes(self, name: str, content: bytes | pa.Buffer) -> None:
        system, path = self._locate(name)
        local = isinstance(system, pafs.LocalFileSystem)
        parent = os.path.dirname(path)
        draft = f"{parent}/.{uuid.uuid4().hex}.tmp" if local else path
        if local:
            system.create_dir(parent)
        with system.open_output_stream(draft, compression=None) as file:
            file.write(content)
        if local:
            system.move(draft, path)

    def read_json(self, name: str) -> Any:
        return json.loads(self.read_bytes(name))

    def write_json(self, name: str, value: Any) -> None:
        self.write_bytes(name, json.dumps(value, indent=1, allow_nan=False).encode())

    def read_table(self, name: str, columns: list[str] | None = None) -> pa.Table:
        with self.open(name) as file:
            return pq.ParquetFile(file).read(columns)

    def write_table(self, name: str, table: pa.Table, **options: Any) -> None:
        """Write Parquet; `options` are those of `pyarrow.parquet.write_table`."""
        sink = pa.BufferOutputStream()
        pq.write_table(table, sink, **options)
        self.write_bytes(name, sink.getvalue())

    def read_arrays(self, name: str) -> dict[str, np.ndarray]:
        return safetensors.numpy.load(self.read_bytes(name))

    def write_arrays(self, name: str, arrays: dict[str, np.ndarray]) -> None:
        contiguous = {key: np.asarray(value, order="C") for key, value in arrays.items()}
        self.write_bytes(name, safetensors.numpy.save(contiguous))
