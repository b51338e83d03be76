"""The list of a folder's files, by which one that is later lost or changed is noticed."""

from __future__ import annotations

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import pyarrow as pa

from rayforecast.errors import Damaged
from rayforecast.platform.storage.checksums import checksum, load_arrays, load_json, open_parquet
from rayforecast.platform.storage.folder import Folder
from rayforecast.platform.storage.runs import MANIFEST

CONTENTS = "contents.json"
_TABLE, _ARRAYS = ".parquet", ".zst"
"""These grow with the data, and carry checksums of their own."""


def _paths(folder: Folder, prefix: str = "") -> Iterator[str]:
    files = folder.modified()
    for name in folder.names():
        yield from [prefix + name] if name in files else _paths(folder / name, f"{prefix}{name}/")


def record_contents(folder: Folder) -> None:
    files = {
        path: None if path.endswith((_TABLE, _ARRAYS)) else checksum(folder.read_bytes(path))
        for path in _paths(folder)
        if path not in (CONTENTS, MANIFEST)
    }
    folder.write_json(CONTENTS, {"files": files}, sealed=True)


def check_contents(folder: Folder, part: str = "", quick: bool = False) -> None:
    """Raise `Damaged` unless the files are as they were recorded; with `part`, only that subfolder.

    A `quick` check leaves the content of tables and arrays to whoever reads them.
    A folder from before there were such lists is only checked for files that cannot be parsed.
    """
    try:
        files = folder.read_json(CONTENTS)["files"] if folder.exists(CONTENTS) else None
        prefix = f"{part}/" if part else ""
        present = set(_paths(folder / part, prefix))
        files = files or dict.fromkeys(present)
        wanted = [path for path in files if path.startswith(prefix)]
        if lost := set(wanted) - present:
            raise FileNotFoundError(f"{min(lost)} is gone")
        wanted = [path for path in wanted if not (quick and path.endswith((_TABLE, _ARRAYS)))]
        with ThreadPoolExecutor(4) as pool:
            list(pool.map(lambda path: _check(folder, path, files[path]), wanted))
    except FileNotFoundError as error:
        raise Damaged.at(folder.uri, error) from error


def _check(folder: Folder, path: str, recorded: str | None) -> None:
    def compare(file: pa.NativeFile) -> None:
        if checksum(file.read()) != recorded:
            raise ValueError("its checksum does not match")

    if recorded:
        folder.read(path, compare)
    elif path.endswith(_TABLE):
        folder.read(path, partial(open_parquet, whole=True))
    elif path.endswith(_ARRAYS):
        folder.read_arrays(path.removesuffix(_ARRAYS))
    elif path.endswith((".json", ".safetensors")):
        load = load_json if path.endswith(".json") else load_arrays
        folder.read(path, lambda file: load(file.read()))
