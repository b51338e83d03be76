"""Iceberg, without a catalog. `pyiceberg` plans the scan, and reads each data file with its deletes."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import pyarrow as pa
import pyarrow.parquet as pq
from pyiceberg.catalog.noop import NoopCatalog
from pyiceberg.exceptions import ResolveError, ValidationError
from pyiceberg.expressions import AlwaysTrue
from pyiceberg.io.pyarrow import ArrowScan, PyArrowFile, PyArrowFileIO, schema_to_pyarrow
from pyiceberg.serializers import FromInputFile
from pyiceberg.table import FileScanTask, Table

from rayforecast.data.readers.int96 import int96_columns, open_parquet
from rayforecast.data.readers.lakehouse.iceberg_metadata import current_metadata
from rayforecast.data.readers.lakehouse.snapshot import Snapshot, SnapshotFile, plain_uri
from rayforecast.errors import DataError
from rayforecast.platform.storage.folder import locate
from rayforecast.platform.storage.retries import persist

R = TypeVar("R")
_DAMAGE = (ValueError, EOFError, NotImplementedError, ValidationError, ResolveError, pa.ArrowException)


class TableStorage(PyArrowFileIO):
    """Opens files with this program's S3 settings, never with those in the table's properties.

    Iceberg records full paths, so those of a table that was copied still lead to where it was written.
    Paths under `written_at` are opened under `folder`.
    """

    def __init__(self, written_at: str = "", folder: str = "") -> None:
        super().__init__()
        self.written_at, self.folder = plain_uri(written_at).rstrip("/") + "/", folder + "/"

    def uri(self, recorded: str) -> str:
        uri = plain_uri(recorded)
        if uri.startswith(self.written_at):
            return self.folder + uri.removeprefix(self.written_at)
        if "://" in uri and not uri.startswith("s3://"):
            raise DataError(f"The Iceberg file {recorded} is neither local nor on S3. Copy the table there.")
        return uri

    def new_input(self, location: str) -> PyArrowFile:
        system, path = locate(self.uri(location))
        return (_DataFile if path.endswith(".parquet") else PyArrowFile)(location, path, system)


class _DataFile(PyArrowFile):
    """A table that took over Spark's files has INT96, which pyiceberg can read only up to the year 2262."""

    def open(self, seekable: bool = True) -> Any:
        stream = super().open(seekable)
        if not seekable or not int96_columns(footer := pq.read_metadata(stream)):
            return stream
        with stream:
            rewritten = pa.BufferOutputStream()
            pq.write_table(open_parquet(stream, footer, []).read(use_threads=False), rewritten)
        return pa.BufferReader(rewritten.getvalue())


@dataclass(frozen=True)
class IcebergFile(SnapshotFile):
    task: FileScanTask
    metadata: Any
    """The table's, without its history."""
    storage: TableStorage

    def row_groups(self) -> list[int]:
        return [self.task.file.record_count]

    def read(self, names: list[str], start: int, stop: int, limit: int | None) -> pa.Table:
        columns = self.metadata.schema().select(*names)
        scan = ArrowScan(self.metadata, self.storage, columns, AlwaysTrue(), limit=limit)
        return _reading(self.uri, lambda: scan.to_table([self.task]))


def _reading(place: str, action: Callable[[], R]) -> R:
    try:
        return persist(place, action)
    except FileNotFoundError as error:
        raise DataError(
            f"{place}: a file of the Iceberg table is missing ({error}). Copy the whole table, or run again "
            "if its snapshot has just expired."
        ) from error
    except _DAMAGE as error:
        remedy = "Copy the whole table again, or export it as Parquet."
        if "equality deletes" in str(error):
            remedy = "Compact it with rewrite_data_files."
        raise DataError(
            f"{place}: the Iceberg table cannot be read ({str(error)[:300]}). {remedy}"
        ) from error


def load(location: str, version: str | None) -> Snapshot:
    """The version is the address of a metadata file."""
    return _reading(location, lambda: _snapshot(version or current_metadata(location, _read_metadata)))


def _read_metadata(uri: str) -> Any:
    return FromInputFile.table_metadata(TableStorage().new_input(uri))


def _storage(metadata_file: str, metadata: Any) -> TableStorage:
    """A table that was copied is found by the path from its folder to its metadata, which is as before."""
    written_at = plain_uri(metadata.location).rstrip("/")
    stated = plain_uri(metadata.properties.get("write.metadata.path", f"{written_at}/metadata")).rstrip("/")
    below, folder = stated.removeprefix(written_at), metadata_file.rpartition("/")[0]
    in_place = f"{stated}/".startswith(f"{written_at}/") and folder.endswith(below)
    if in_place and plain_uri(metadata.current_snapshot().manifest_list).startswith(f"{written_at}/"):
        return TableStorage(written_at, folder.removesuffix(below))
    return TableStorage()


def _snapshot(metadata_file: str) -> Snapshot:
    metadata = _read_metadata(metadata_file)
    current = metadata.current_snapshot()
    if current is None:
        return Snapshot(metadata_file, "its Iceberg metadata", [])
    storage = _storage(metadata_file, metadata)
    table = Table(("table",), metadata, metadata_file, storage, NoopCatalog("none"))
    schema = schema_to_pyarrow(metadata.schema(), include_field_ids=False)
    # Iceberg has one type of text. Keys are published with the one that a Parquet file would usually give.
    schema = pa.schema([f.with_type(pa.string()) if pa.types.is_large_string(f.type) else f for f in schema])
    brief = metadata.model_copy(update={"snapshots": [], "snapshot_log": [], "metadata_log": []})
    files: list[SnapshotFile] = [
        IcebergFile(
            uri=storage.uri(task.file.file_path),
            size=task.file.file_size_in_bytes,
            modified=current.timestamp_ms / 1000,
            schema=schema,
            task=task,
            metadata=brief,
            storage=storage,
        )
        for task in table.scan().plan_files()
    ]
    return Snapshot(metadata_file, f"Iceberg snapshot {current.snapshot_id}", files)
