"""Iceberg, without a catalog. `pyiceberg` plans the scan, and reads each data file with its deletes."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import pyarrow as pa
import pyarrow.fs as pafs
from pyiceberg.catalog.noop import NoopCatalog
from pyiceberg.exceptions import ResolveError, ValidationError
from pyiceberg.expressions import AlwaysTrue
from pyiceberg.io.pyarrow import ArrowScan, PyArrowFile, PyArrowFileIO, schema_to_pyarrow
from pyiceberg.serializers import FromInputFile
from pyiceberg.table import FileScanTask, Table

from rayforecast.data.readers.lakehouse.detect import METADATA_FILE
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
        return PyArrowFile(location, path, system)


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
    return _reading(location, lambda: _snapshot(version or _current_metadata(location)))


def _read_metadata(uri: str) -> Any:
    return FromInputFile.table_metadata(TableStorage().new_input(uri))


def _current_metadata(location: str) -> str:
    """The file that `version-hint.text` names, or else the one with the highest number."""
    if METADATA_FILE.search(location):
        return location
    system, path = locate(f"{location}/metadata")
    listed = [info.base_name for info in system.get_file_info(pafs.FileSelector(path))]
    names = sorted(name for name in listed if METADATA_FILE.search(name) and not name.startswith("."))
    if "version-hint.text" in listed:
        with system.open_input_stream(f"{path}/version-hint.text") as file:
            hint = file.read().decode().strip()
        # A bare number is written after the commit, so it may lag behind the files.
        if hinted := [name for name in names if name in (hint, f"{hint}.metadata.json")]:
            return f"{location}/metadata/{hinted[0]}"
    numbers = {name: int(found[1]) for name in names if (found := re.match(r"v?(\d+)(-\w{8}-|\.)", name))}
    counts = Counter(numbers.values())
    rivals = [name for name in numbers if numbers[name] == max(counts)] or names
    if len(rivals) == 1 and (repeated := [number for number in counts if counts[number] > 1]):
        # A commit that lost a race leaves a number twice. So does a table that was dropped and made again.
        earlier = [name for name in numbers if numbers[name] == min(repeated)]
        tables = {_read_metadata(f"{location}/metadata/{n}").table_uuid: n for n in [*earlier, *rivals]}
        rivals = list(tables.values())
    if len(rivals) != 1:
        raise DataError(
            f"{location}: only the Iceberg catalog knows which of {', '.join(map(repr, rivals[:3]))} is "
            "current. Give the path of the current metadata file in place of the table's folder."
        )
    return f"{location}/metadata/{rivals[0]}"


def _snapshot(metadata_file: str) -> Snapshot:
    metadata = _read_metadata(metadata_file)
    current = metadata.current_snapshot()
    if current is None:
        return Snapshot(metadata_file, "its Iceberg metadata", [])
    folder, found, _ = metadata_file.rpartition("/metadata/")
    in_place = found and current.manifest_list.startswith(metadata.location)
    storage = TableStorage(metadata.location, folder) if in_place else TableStorage()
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
