"""The bytes of a file, through its archive and its compression. Content decides, never the file's name."""

from __future__ import annotations

import io
import lzma
import zipfile
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, TypeVar

import pyarrow as pa

from rayforecast.errors import DataError
from rayforecast.platform.storage.folder import locate
from rayforecast.platform.storage.retries import is_storage_failure, persist

R = TypeVar("R")
Form = Literal["parquet", "zip", "text"]
Stream = Any
"""An Arrow or a Python binary file."""

_CODECS = {b"\x1f\x8b": "gzip", b"\x28\xb5\x2f\xfd": "zstd", b"\xfd7zXZ": "xz"}
_CODECS |= {b"BZh%d1AY" % level: "bz2" for level in range(1, 10)}
_FOREIGN = {
    b"\xd0\xcf\x11\xe0": "an old .xls workbook, or one with a password",
    b"%PDF-": "a PDF",
    b"ARROW1": "an Arrow file",
    b"SQLite format": "a database",
    b"7z\xbc\xaf": "a 7z archive",
    b"Rar!": "a RAR archive",
}
_DAMAGE = (pa.ArrowInvalid, zipfile.BadZipFile, zlib.error, lzma.LZMAError, EOFError, OSError)


@dataclass(frozen=True)
class FileAddress:
    file: str
    member: str | None = None
    """The file inside a zip archive."""
    sheet: str | None = None

    def __str__(self) -> str:
        member = f", file {self.member!r}" if self.member else ""
        return self.file + member + (f", sheet {self.sheet!r}" if self.sheet else "")

    def read(self, reader: Callable[[Stream], R]) -> R:
        """What `reader` makes of the unpacked content. It starts again after an outage."""
        try:
            return persist(self.file, lambda: self._read(reader))
        except FileNotFoundError:
            raise DataError(f"{self.file} vanished while it was read. Run again after the export.") from None

    def _read(self, reader: Callable[[Stream], R]) -> R:
        system, path = locate(self.file)
        with system.open_input_file(path) as file:
            try:
                return reader(_unpacked(self._member(file) if self.member else file))
            except _DAMAGE as error:
                if is_storage_failure(error) or getattr(error, "errno", None):
                    raise
                raise self.damaged(error) from error

    def _member(self, file: Stream) -> Stream:
        try:
            return zipfile.ZipFile(seekable(_unpacked(file))).open(str(self.member))
        except RuntimeError as error:
            raise DataError(f"{self} cannot be unpacked ({error}). Unzip it first.") from error

    def damaged(self, error: Exception) -> DataError:
        return DataError(f"{self} is truncated or damaged ({error}). Export or copy it again.")


def _unpacked(file: Stream) -> Stream:
    magic = file.read(8)
    file.seek(0)
    codec = next((name for start, name in _CODECS.items() if magic.startswith(start)), None)
    if codec == "xz":
        return lzma.LZMAFile(file)
    return pa.CompressedInputStream(file, codec) if codec else file


def is_plain(stream: Stream) -> bool:
    """Whether any part of the content can be read without what comes before it."""
    return isinstance(stream, pa.NativeFile) and stream.seekable()


def seekable(stream: Stream) -> Stream:
    return stream if is_plain(stream) else io.BytesIO(stream.read())


def form_of(address: FileAddress) -> Form:
    magic = address.read(lambda stream: stream.read(512))
    foreign = next((name for start, name in _FOREIGN.items() if magic.startswith(start)), None)
    if foreign or magic[257:262] == b"ustar":
        raise DataError(f"{address} is {foreign or 'a tar archive'}. Save it as CSV, Parquet or .xlsx.")
    if magic.startswith(b"PAR1") or (address.member or address.file).lower().endswith(".parquet"):
        return "parquet"
    return "zip" if magic.startswith((b"PK\x03\x04", b"PK\x05\x06")) else "text"
