"""Timestamps as Spark and Hive write them to Parquet: INT96, an instant with no unit and no zone."""

from __future__ import annotations

import base64

import pyarrow as pa
import pyarrow.parquet as pq

from rayforecast.data.readers.access import Stream


def open_parquet(stream: Stream, footer: pq.FileMetaData, texts: list[str]) -> pq.ParquetFile:
    """`texts` are read as dictionaries. In nanoseconds, Arrow's default, the year 9999 would become 1816."""
    return pq.ParquetFile(stream, metadata=footer, read_dictionary=texts, coerce_int96_timestamp_unit="us")


def int96_columns(footer: pq.FileMetaData) -> set[str]:
    return {column.path for column in footer.schema if column.physical_type == "INT96"}


def with_zones(table: pa.Table, footer: pq.FileMetaData) -> pa.Table:
    """INT96 columns are in UTC, unless Arrow wrote the file and noted another zone, or none."""
    for name in int96_columns(footer) & set(table.column_names):
        zone = "UTC"
        if noted := (footer.metadata or {}).get(b"ARROW:schema"):
            schema = pa.ipc.read_schema(pa.py_buffer(base64.b64decode(noted)))
            zone = getattr(schema.field(name).type, "tz", zone) if name in schema.names else zone
        moments = table[name].cast(pa.timestamp("us", zone))
        table = table.set_column(table.column_names.index(name), name, moments)
    return table
