"""Which of an Iceberg table's metadata files is current, as far as its folder can show."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable
from typing import Any

import pyarrow.fs as pafs

from rayforecast.data.readers.lakehouse.detect import METADATA_FILE
from rayforecast.errors import DataError
from rayforecast.platform.storage.folder import Folder, locate

_HINT = "version-hint.text"
_RUNS_OPENED = 8


def current_metadata(location: str, read: Callable[[str], Any]) -> str:
    """The file that `version-hint.text` names, or else the one with the highest number.

    `location` is a table's folder, the folder of its metadata, or one such file. `read` parses a file.
    """
    if METADATA_FILE.search(location):
        return location
    written = _files_below(location)
    names = sorted(name for name in written if METADATA_FILE.search(name))
    numbers = {name: number for name in names if (number := _number(name)) is not None}
    hinted, highest = _hinted(location, list(written)), max(numbers.values(), default=0)
    rivals = hinted or [name for name in numbers if numbers[name] == highest] or names
    if len(rivals) == 1:
        chosen = read(f"{location}/{rivals[0]}")
        # A commit that lost a race leaves a number twice. So does a table that was dropped and made again.
        repeated = min((n for n, count in Counter(numbers.values()).items() if count > 1), default=None)
        twins = [name for name in numbers if numbers[name] == repeated][:_RUNS_OPENED]
        # Where old metadata is cleaned up, each table leaves an unbroken run of numbers.
        taken = set(numbers.values())
        ends = [name for name in numbers if numbers[name] + 1 not in taken][-_RUNS_OPENED:]
        for name in sorted({*twins, *ends, max(names, key=written.__getitem__)} - set(rivals)):
            other = read(f"{location}/{name}")
            later = other.last_updated_ms > chosen.last_updated_ms
            if (later or name in twins) if other.table_uuid != chosen.table_uuid else (later and not hinted):
                rivals.append(name)
    if len(rivals) != 1:
        raise DataError(
            f"{location}: only the Iceberg catalog knows which of {', '.join(map(repr, rivals[:3]))} is "
            "current. Give the path of the current metadata file in place of the table's folder, or remove "
            "the metadata of a table that was dropped."
        )
    return f"{location}/{rivals[0]}"


def _files_below(location: str) -> dict[str, int]:
    """When each file was written, by its path. `write.metadata.path` may name any folder, at any commit."""
    system, path = locate(location)
    found = system.get_file_info(pafs.FileSelector(path))
    for folder in [info for info in found if info.type == pafs.FileType.Directory]:
        if folder.base_name != "data" and "=" not in folder.base_name:
            found += system.get_file_info(pafs.FileSelector(folder.path, recursive=True))
    files = (info for info in found if info.is_file and not info.base_name.startswith("."))
    return {info.path.removeprefix(f"{path}/"): info.mtime_ns or 0 for info in files}


def _number(name: str) -> int | None:
    found = re.match(r"v?(\d+)(-\w{8}-|\.)", name.rpartition("/")[2])
    return int(found[1]) if found else None


def _hinted(location: str, names: list[str]) -> list[str]:
    """A bare number is written after the commit, so it may lag behind the files, and is not followed."""
    hinted = []
    for folder in (name.removesuffix(_HINT) for name in names if name.rpartition("/")[2] == _HINT):
        hint = folder + Folder(location).read_bytes(folder + _HINT).decode().strip()
        hinted += [name for name in names if name in (hint, f"{hint}.metadata.json")]
    return [name for name in hinted if METADATA_FILE.search(name)]
