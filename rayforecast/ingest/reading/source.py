"""One table of the job, in however many files: its columns, their kinds, and pieces to read."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Literal

import pyarrow as pa
import pyarrow.csv as pacsv
import pyarrow.parquet as pq

from rayforecast.ingest.reading.files import list_files
from rayforecast.job.data import DataSpec
from rayforecast.runtime.workers import Workers
from rayforecast.storage.folder import locate

Kind = Literal["date", "text", "number"]


@dataclass(frozen=True)
class Piece:
    file: str


@dataclass(frozen=True)
class Rows:
    table: pa.Table
    file: str
    warnings: list[str] = field(default_factory=list)

    def where(self, index: int) -> str:
        return f"{self.file}, row {index + 1}"


@dataclass(frozen=True)
class Source:
    location: str
    header: list[str]
    columns: list[str]
    kinds: dict[str, Kind]
    key_types: dict[str, str]
    pieces: list[Piece]

    def read(self, piece: Piece) -> Rows:
        table = _load(piece.file, [name for name in self.columns if self.kinds[name] == "text"])
        types = {"date": pa.date32(), "text": pa.string(), "number": pa.float64()}
        columns = {name: table[name].cast(types[self.kinds[name]]).combine_chunks() for name in self.columns}
        encoded = {n: c.dictionary_encode() if self.kinds[n] == "text" else c for n, c in columns.items()}
        return Rows(pa.table(encoded), piece.file)


def _load(uri: str, text: list[str]) -> pa.Table:
    system, path = locate(uri)
    with system.open_input_file(path) as file:
        if uri.endswith(".parquet"):
            return pq.ParquetFile(file).read()
        types = dict.fromkeys(text, pa.string())
        options = pacsv.ConvertOptions(column_types=types, null_values=[""], strings_can_be_null=True)
        return pacsv.read_csv(file, convert_options=options)


def open_source(location: str, spec: DataSpec, workers: Workers) -> Source:
    files = list_files(location)
    schema = _load(files[0].uri, spec.keys).schema
    wanted = [spec.date, *spec.keys, spec.target, *spec.covariates, *spec.attributes]
    columns = [name for name in wanted if name in schema.names]
    labels = {*spec.keys, *spec.group, *spec.categories, spec.brand}
    stored = {f.name: f.type.value_type if pa.types.is_dictionary(f.type) else f.type for f in schema}
    kinds: dict[str, Kind] = {}
    for name in columns:
        text = name in labels or str(stored[name]) in ("string", "large_string")
        number = name in (spec.target, spec.weight, *spec.location)
        kinds[name] = "date" if name == spec.date else "text" if text and not number else "number"
    key_types = {key: str(stored[key]) for key in spec.keys if key in columns}
    return Source(location, schema.names, columns, kinds, key_types, [Piece(file.uri) for file in files])
