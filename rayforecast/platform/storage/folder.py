"""A folder on a local disk or on S3, behind one interface."""

from __future__ import annotations

import json
import os
import re
import threading
import uuid
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.fs as pafs
from safetensors import SafetensorError

from rayforecast.errors import Damaged
from rayforecast.platform.storage.checksums import (
    load_arrays,
    load_json,
    open_parquet,
    save_arrays,
    save_parquet,
    seal_json,
)
from rayforecast.platform.storage.endpoint import (
    REQUEST_CHECKSUMS,
    ca_file,
    request_checksums,
    s3_endpoint,
    s3_region,
)
from rayforecast.platform.storage.environment import environment
from rayforecast.platform.storage.retries import is_storage_failure, persist

R = TypeVar("R")
_DRAFT = re.compile(r"\.[0-9a-f]{32}\.tmp")
_BUILDING = threading.Lock()
_ZSTD = ".zst"


class _Bucket(pafs.S3FileSystem):
    """S3 needs no folders. pyarrow marks one and all above it with keys, which a role may not write there."""

    settings: tuple[str | None, ...]

    def create_dir(self, path: str, *, recursive: bool = True) -> None:
        """Ray Train calls this before it starts."""

    def __reduce__(self) -> tuple[Any, ...]:
        return _s3, self.settings


@cache
def _s3(
    bucket: str, endpoint: str | None, region: str | None, trusted: str | None, checksums: str | None
) -> pafs.FileSystem:
    # Built by hand because `FileSystem.from_uri` takes neither time limits nor a retry strategy.
    if endpoint is None:
        region = persist(f"s3://{bucket}", lambda: pafs.resolve_s3_region(bucket))
    # pyarrow has no argument for checksums, and reads the variable only here.
    with _BUILDING, environment({REQUEST_CHECKSUMS: checksums}):
        system = _Bucket(
            endpoint_override=endpoint,
            region=region or "us-east-1",
            connect_timeout=5,
            request_timeout=10,
            retry_strategy=pafs.AwsStandardS3RetryStrategy(max_attempts=1),
            allow_delayed_open=True,
            tls_ca_file_path=trusted,
        )
    system.settings = bucket, endpoint, region, trusted, checksums
    return system


def locate(uri: str) -> tuple[pafs.FileSystem, str]:
    """The file system of a local path or an `s3://` address, and the path within it.

    It does not retry: wrap its calls in `retries.persist`.
    """
    if uri.startswith("s3://"):
        path = uri.removeprefix("s3://")
        return _s3(path.split("/")[0], s3_endpoint(), s3_region(), ca_file(), request_checksums()), path
    return pafs.LocalFileSystem(), os.path.abspath(uri)


def _write_local(path: str, content: bytes | pa.Buffer, durable: bool) -> None:
    draft = Path(path).with_name(f".{uuid.uuid4().hex}.tmp")
    draft.parent.mkdir(parents=True, exist_ok=True)
    try:
        with draft.open("wb") as file:
            file.write(content)
            file.flush()
            # Otherwise a power cut could leave a marker on disk without the files that it marks as finished.
            if durable:
                os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def _write(system: pafs.FileSystem, path: str, content: bytes | pa.Buffer, durable: bool) -> None:
    if isinstance(system, pafs.LocalFileSystem):
        _write_local(path, content, durable)
        return
    with system.open_output_stream(path, compression=None) as file:
        file.write(content)


def _read(system: pafs.FileSystem, path: str, reader: Callable[[pa.NativeFile], R]) -> R:
    with system.open_input_file(path) as file:
        try:
            return reader(file)
        except (ValueError, pa.ArrowException, SafetensorError, OSError) as error:
            # Arrow reports a page that it cannot decode as an OSError too, but with no number.
            failed = isinstance(error, OSError) and (error.errno or is_storage_failure(error))
            if failed or isinstance(error, FileNotFoundError | MemoryError):
                raise
            raise Damaged.at(path, error) from error


@dataclass(frozen=True)
class Folder:
    """Holds only its address, so it travels to any worker. A file appears whole or not at all.

    A short S3 outage is waited out. Reading a missing file raises `FileNotFoundError`, and one that fails its
    checksum or cannot be parsed `Damaged`; every other failure is a `StorageError`.
    """

    uri: str

    def __truediv__(self, name: str) -> Folder:
        return Folder(f"{self.uri.rstrip('/')}/{name}")

    @property
    def on_s3(self) -> bool:
        return self.uri.startswith("s3://")

    def _do(self, name: str, action: Callable[[pafs.FileSystem, str], R]) -> R:
        uri = (self / name).uri.rstrip("/")
        return persist(uri, lambda: action(*locate(uri)))

    def exists(self, name: str = "") -> bool:
        return self._do(name, lambda system, path: system.get_file_info(path)).type != pafs.FileType.NotFound

    def names(self) -> list[str]:
        """The files and folders directly inside, sorted; none if the folder does not exist."""
        return sorted(entry.base_name for entry in self._entries() if not _DRAFT.fullmatch(entry.base_name))

    def modified(self) -> dict[str, float]:
        """When each file directly inside was written, in seconds since the epoch. Includes killed writes."""
        return {entry.base_name: entry.mtime_ns / 1e9 for entry in self._entries() if entry.is_file}

    def _entries(self) -> list[pafs.FileInfo]:
        return self._do(
            "", lambda system, path: system.get_file_info(pafs.FileSelector(path, allow_not_found=True))
        )

    def remove(self) -> None:
        """Delete the folder and all in it, if it exists."""
        if self.exists():
            with suppress(FileNotFoundError):
                self._do("", lambda system, path: system.delete_dir(path))

    def remove_file(self, name: str) -> None:
        """Delete one file, if it exists."""
        with suppress(FileNotFoundError):
            self._do(name, lambda system, path: system.delete_file(path))

    def open(self, name: str) -> pa.NativeFile:
        """The file, for reading parts of it. Those reads are not retried: prefer `read`."""
        return self._do(name, lambda system, path: system.open_input_file(path))

    def read(self, name: str, reader: Callable[[pa.NativeFile], R]) -> R:
        """What `reader` makes of the open file. It starts again after an outage."""
        return self._do(name, lambda system, path: _read(system, path, reader))

    def read_bytes(self, name: str) -> bytes:
        return self.read(name, lambda file: file.read())

    def write_bytes(self, name: str, content: bytes | pa.Buffer, durable: bool = True) -> None:
        """A file that is not `durable` is quicker to write, and may not outlast a power cut."""
        self._do(name, lambda system, path: _write(system, path, content, durable))

    def read_json(self, name: str) -> Any:
        return self.read(name, lambda file: load_json(file.read()))

    def write_json(self, name: str, value: Any, sealed: bool = False) -> None:
        """A `sealed` dictionary gains a checksum, which `read_json` checks and takes out."""
        value = seal_json(value) if sealed else value
        self.write_bytes(name, json.dumps(value, indent=1, allow_nan=False).encode())

    def read_table(self, name: str, columns: list[str] | None = None) -> pa.Table:
        return self.read(name, lambda file: open_parquet(file, whole=True).read(columns))

    def write_table(self, name: str, table: pa.Table, **options: Any) -> None:
        """Write Parquet; `options` are those of `pyarrow.parquet.write_table`."""
        self.write_bytes(name, save_parquet(table, **options))

    def has_arrays(self, name: str) -> bool:
        return self.exists(name) or self.exists(name + _ZSTD)

    def read_arrays(self, name: str) -> dict[str, np.ndarray]:
        try:
            return self.read(name, lambda file: load_arrays(file.read()))
        except FileNotFoundError:
            unpacked = partial(pa.CompressedInputStream, compression="zstd")
            return self.read(name + _ZSTD, lambda file: load_arrays(unpacked(file).read()))

    def write_arrays(self, name: str, arrays: dict[str, np.ndarray], compress: bool = False) -> None:
        """A compressed file has `.zst` after its name, and is read by the name without it."""
        content = save_arrays(arrays)
        self.write_bytes(name + _ZSTD * compress, pa.compress(content, "zstd") if compress else content)
