"""Files that carry their own CRC-32, and still open in any reader of their format.

A file from before there were checksums has none, and is taken as it is. A failed check is a `ValueError`.
"""

from __future__ import annotations

import json
import struct
import zlib
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import safetensors.numpy

_KEY = "crc32"
_MARK = b"RFCRC32:"
_PARQUET_SEAL = struct.Struct("<8sII")
"""The mark, and the checksums of all before and all after it. No reader looks just before the footer."""


def checksum(content: bytes | memoryview | pa.Buffer) -> str:
    return f"{zlib.crc32(content):08x}"


def _expect(found: object, recorded: object) -> None:
    if found != recorded:
        raise ValueError("its checksum does not match")


def with_checksum(content: pa.Buffer) -> bytes:
    """For a file that only this program reads: the checksum follows the content."""
    return b"".join([content, checksum(content).encode()])


def without_checksum(stored: bytes) -> memoryview:
    _expect(checksum(content := memoryview(stored)[:-8]).encode(), stored[-8:])
    return content


def seal_json(value: dict[str, Any]) -> dict[str, Any]:
    return value | {_KEY: checksum(json.dumps(value).encode())}


def load_json(content: bytes) -> Any:
    value = json.loads(content)
    if isinstance(value, dict) and _KEY in value:
        recorded = value.pop(_KEY)
        _expect(checksum(json.dumps(value).encode()), recorded)
    return value


def _of_arrays(arrays: dict[str, np.ndarray]) -> str:
    crc = 0
    for name, array in sorted(arrays.items()):
        crc = zlib.crc32(f"{name} {array.dtype.str} {array.shape}".encode(), crc)
        crc = zlib.crc32(array.reshape(-1).view(np.uint8).data, crc)
    return f"{crc:08x}"


def save_arrays(arrays: dict[str, np.ndarray]) -> bytes:
    contiguous = {key: np.asarray(value, order="C") for key, value in arrays.items()}
    return safetensors.numpy.save(contiguous, {_KEY: _of_arrays(contiguous)})


def load_arrays(content: bytes) -> dict[str, np.ndarray]:
    arrays = safetensors.numpy.load(content)
    header = json.loads(content[8 : 8 + int.from_bytes(content[:8], "little")])
    if recorded := header.get("__metadata__", {}).get(_KEY):
        _expect(_of_arrays(arrays), recorded)
    return arrays


def save_parquet(table: pa.Table, **options: Any) -> bytes:
    sink = pa.BufferOutputStream()
    pq.write_table(table, sink, write_page_checksum=True, **options)
    content = memoryview(sink.getvalue())
    start = len(content) - 8 - int.from_bytes(content[-8:-4], "little")
    body, footer = content[:start], content[start:]
    return b"".join([body, _PARQUET_SEAL.pack(_MARK, zlib.crc32(body), zlib.crc32(footer)), footer])


def open_parquet(source: pa.NativeFile, whole: bool = False, **options: Any) -> pq.ParquetFile:
    """The footer is checked now, and each page as it is read. With `whole`, every byte is checked now."""
    if whole:
        content = source.read_buffer()
        source = pa.BufferReader(content)
    size = source.size()
    footer = 8 + int.from_bytes(source.read_at(4, size - 8), "little") if size > 8 else size
    if (start := size - footer - _PARQUET_SEAL.size) >= 0:
        tail = source.read_at(size - start, start)
        mark, of_body, of_footer = _PARQUET_SEAL.unpack_from(tail)
        if mark == _MARK:
            _expect(zlib.crc32(tail[_PARQUET_SEAL.size :]), of_footer)
            if whole:
                _expect(zlib.crc32(content[:start]), of_body)
    return pq.ParquetFile(source, page_checksum_verification=True, **options)
