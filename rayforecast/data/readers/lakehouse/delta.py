"""Delta Lake. `deltalake` reads the log, and Arrow reads each data file that the log lists."""

from __future__ import annotations

import re
import zlib
from dataclasses import dataclass
from typing import Any
from urllib.parse import unquote

import numpy as np
import pyarrow as pa
import pyarrow.fs as pafs
import pyarrow.parquet as pq

from rayforecast.data.readers.access import FileAddress, Stream
from rayforecast.data.readers.int96 import open_parquet
from rayforecast.data.readers.lakehouse.snapshot import Snapshot, SnapshotFile, plain_uri
from rayforecast.errors import DataError
from rayforecast.platform.storage.endpoint import ca_file, s3_endpoint, s3_region
from rayforecast.platform.storage.environment import environment
from rayforecast.platform.storage.retries import explain

_KNOWN_FEATURES = {
    "columnMapping",
    "deletionVectors",
    "timestampNtz",
    "typeWidening",
    "v2Checkpoint",
    "vacuumProtocolCheck",
    "variantShredding",
    "variantType",
}
_STORED_NAME, _FIELD_ID = b"delta.columnMapping.physicalName", b"delta.columnMapping.id"


@dataclass(frozen=True)
class DeltaFile(SnapshotFile):
    partition: dict[str, Any]
    column_mapping: str
    """How the file names the table's columns: `none`, `name` or `id`."""
    deleted: bytes
    """A compressed bit for each row that the file's deletion vector removes; empty if it has none."""

    def row_groups(self) -> list[int]:
        footer = FileAddress(self.uri).read(pq.read_metadata)
        return [footer.row_group(group).num_rows for group in range(footer.num_row_groups)]

    def read(self, names: list[str], start: int, stop: int, limit: int | None) -> pa.Table:
        return FileAddress(self.uri).read(lambda stream: self._read(stream, names, start, stop, limit))

    def _read(self, stream: Stream, names: list[str], start: int, stop: int, limit: int | None) -> pa.Table:
        footer = pq.read_metadata(stream)
        stored = self._stored_names(footer.schema.to_arrow_schema(), names)
        texts = [stored[name] for name in stored if pa.types.is_string(self.schema.field(name).type)]
        file = open_parquet(stream, footer, texts)
        sizes = [footer.row_group(group).num_rows for group in range(stop)]
        groups, wanted, count = list(range(start, stop)), list(stored.values()), sum(sizes[start:])
        if limit and count > limit and wanted and not self.deleted:
            held = pa.table(next(file.iter_batches(limit, groups, wanted, use_threads=False)))
            count = len(held)
        else:
            held = file.read_row_groups(groups, wanted, use_threads=False)
        columns = {}
        for name in names:
            kind = self.schema.field(name).type
            if name not in stored:
                # A partition's value, or a column that was added after the file was written.
                columns[name] = pa.repeat(pa.scalar(self.partition.get(name), kind), count)
            else:
                column = held[stored[name]]
                columns[name] = column if stored[name] in texts else column.cast(kind, safe=False)
        table = pa.table(columns)
        if self.deleted:
            bits = np.unpackbits(np.frombuffer(zlib.decompress(self.deleted), np.uint8), count=sum(sizes))
            table = table.filter(pa.array(bits[sum(sizes[:start]) :] == 0))
        return table

    def _stored_names(self, held: pa.Schema, names: list[str]) -> dict[str, str]:
        """The file's name for each column that it has."""
        by_id = {(field.metadata or {}).get(b"PARQUET:field_id"): field.name for field in held}
        by_name = {name.casefold(): name for name in held.names}
        found = {}
        for name in (name for name in names if name not in self.partition):
            notes = self.schema.field(name).metadata or {}
            stored = notes.get(_STORED_NAME, b"").decode() if self.column_mapping != "none" else name
            numbered = by_id.get(notes.get(_FIELD_ID, b"")) if self.column_mapping == "id" else None
            found[name] = numbered or by_name.get(stored.casefold())
        return {name: stored for name, stored in found.items() if stored}


def load(location: str, version: str | None) -> Snapshot:
    # Imported here, so that a task can read a file without loading the library.
    from deltalake import DeltaTable
    from deltalake.exceptions import DeltaError

    try:
        number = None if version is None else int(version)
        # deltalake has its own S3 client, which takes the certificate authorities from this variable.
        with environment({"SSL_CERT_FILE": ca_file() if location.startswith("s3://") else None}):
            table = DeltaTable(location, number, storage_options=_storage_options(location))
            return _snapshot(location, table)
    except OSError as error:
        raise explain(f"the log of {location}", error) from error
    except (DeltaError, pa.ArrowException) as error:
        raise DataError(
            f"{location} is a Delta Lake table whose log cannot be read ({error}). Copy the whole table "
            "again, or export it as Parquet."
        ) from error


def _storage_options(location: str) -> dict[str, str] | None:
    if not location.startswith("s3://"):
        return None
    endpoint, region = s3_endpoint(), s3_region()
    if endpoint is None:
        return {"aws_region": pafs.resolve_s3_region(location.split("/")[2])}
    plain = str(endpoint.startswith("http://")).lower()
    return {"aws_endpoint_url": endpoint, "aws_allow_http": plain, "aws_region": region or "us-east-1"}


def _snapshot(location: str, table: Any) -> Snapshot:
    features = {name.removesuffix("-preview") for name in table.protocol().reader_features or []}
    if unknown := sorted(features - _KNOWN_FEATURES):
        raise DataError(
            f"{location} uses the Delta Lake feature {unknown[0]}, which is not read. Export it as Parquet."
        )
    schema, metadata = pa.schema(table.schema().to_arrow()), table.metadata()
    mapping = metadata.configuration.get("delta.columnMapping.mode", "none")
    # Flattened, the columns on deletion vectors fail in deltalake unless every file has one.
    actions = table.get_add_actions(flatten=False)
    wanted = ["path", "size_bytes", "modification_time", *["partition"] * bool(metadata.partition_columns)]
    deleted = _deleted_rows(table) if "deletionVectors" in features else {}
    files: list[SnapshotFile] = []
    for action in pa.table(actions.select(wanted)).to_pylist() if actions.num_rows else []:
        path = unquote(action["path"])
        files.append(
            DeltaFile(
                uri=_uri(location, path),
                size=action["size_bytes"],
                modified=action["modification_time"] / 1000,
                schema=schema,
                partition={name: action["partition"][name] for name in metadata.partition_columns},
                column_mapping=mapping,
                deleted=_take(deleted, path),
            )
        )
    if deleted:
        raise DataError(
            f"{location} has deleted rows in a file that its log does not list. Compact the table."
        )
    return Snapshot(str(table.version()), f"Delta Lake version {table.version()}", files)


def _uri(location: str, path: str) -> str:
    """A shallow clone lists the files of another table, by their full address."""
    if re.match(r"(s3[an]?|file):/", path):
        return plain_uri(path)
    return f"{location}/{path}"


def _deleted_rows(table: Any) -> dict[str, dict[str, bytes]]:
    """By the file's name, and then by its address: partitions may use one name for several files."""
    found: dict[str, dict[str, bytes]] = {}
    for batch in pa.RecordBatchReader.from_stream(table.deletion_vectors()):
        for uri, kept in zip(batch["filepath"].to_pylist(), batch["selection_vector"], strict=True):
            bits = np.packbits(~kept.values.to_numpy(zero_copy_only=False))
            path = unquote(uri)
            found.setdefault(path.rpartition("/")[2], {})[path] = zlib.compress(bits.tobytes())
    return found


def _take(deleted: dict[str, dict[str, bytes]], path: str) -> bytes:
    """Removes and returns the deletion vector of the file."""
    name = path.rpartition("/")[2]
    alike = deleted.get(name, {})
    address = next((uri for uri in alike if f"/{uri}".endswith(f"/{path}")), None)
    bits = alike.pop(address) if address else b""
    if not alike:
        deleted.pop(name, None)
    return bits
