"""The files behind a location: a file, a folder, a glob or a lakehouse table; local or on S3."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase

import pyarrow.fs as pafs

from rayforecast.data.readers.lakehouse.detect import open_snapshot, refuse_table_above, refuse_tables_among
from rayforecast.data.readers.lakehouse.snapshot import Snapshot, SnapshotFile
from rayforecast.errors import DataError
from rayforecast.platform.storage.folder import locate
from rayforecast.platform.storage.retries import persist

_WILDCARD = re.compile(r"[*?\[]")
# Files of any other name are read, and fail loudly if they are not tables: skipping one could lose sales.
_LITTER = re.compile(
    r"[._].*|~\$.*|.*~|thumbs\.db|desktop\.ini|(readme|license|licence|notes)(\.\w+)?|manifest|.*\$folder\$"
    r"|.*\.(crc|md5|sha1|sha256|tmp|bak|lock|log|md|pdf|docx?|png|jpe?g|ya?ml|json|done|ok|py|sql|sh)",
    re.IGNORECASE | re.DOTALL,
)
_MAYBE_DATA = re.compile(r"(?![._].*/)(.*/)?(?!\.|~\$)[^/]*\.(csv|tsv|parquet|xlsx|gz|zip)", re.IGNORECASE)


@dataclass(frozen=True)
class SourceFile:
    uri: str
    size: int
    modified: float
    """Seconds since the epoch."""


@dataclass(frozen=True)
class FileListing:
    files: Sequence[SourceFile | SnapshotFile]
    """Sorted by name, without markers, hidden files and other litter."""
    warnings: list[str]
    """About litter that might be data."""
    snapshot: Snapshot | None = None


def list_files(location: str) -> Sequence[SourceFile | SnapshotFile]:
    return look_at(location).files


def look_at(location: str) -> FileListing:
    """The data files at `location`. Of a Delta Lake or Iceberg table, those of its snapshot."""
    if snapshot := open_snapshot(location):
        return FileListing(sorted(snapshot.files, key=lambda file: file.uri), [], snapshot)
    found, litter = persist(location, lambda: _find(location))
    if not found:
        skipped = f" ({litter[0]!r} is not taken for data)" if litter else ""
        raise DataError(
            f"No data files at {location}{skipped}. Give a CSV, Parquet or .xlsx file, a folder of them, "
            "or a glob."
        )
    scheme = "s3://" if location.startswith("s3://") else ""
    files = [SourceFile(scheme + info.path, info.size, (info.mtime_ns or 0) / 1e9) for info in found]
    return FileListing(sorted(files, key=lambda file: file.uri), litter_warnings(location, litter))


def litter_warnings(location: str, names: list[str]) -> list[str]:
    doubtful = sorted(name for name in names if _MAYBE_DATA.fullmatch(name))
    shown = ", ".join(map(repr, doubtful[:5])) + (f" and {len(doubtful) - 5:,} more" * (len(doubtful) > 5))
    return [f"{location}: not read, because of the name: {shown}."] if doubtful else []


def is_litter(parts: list[str]) -> bool:
    """Whether a path, given as its parts below the location, is not data."""
    hidden = any(part.startswith((".", "_")) and "=" not in part for part in parts[:-1])
    return hidden or _LITTER.fullmatch(parts[-1]) is not None


def _find(location: str) -> tuple[list[pafs.FileInfo], list[str]]:
    system, path = locate(location)
    path = path.rstrip("/") or "/"
    info = system.get_file_info(path)
    if info.type == pafs.FileType.File:
        return [info], []
    parts = path.split("/")
    fixed = len(parts)
    if info.type != pafs.FileType.Directory:
        fixed = next((i for i, part in enumerate(parts) if _is_pattern(system, parts, i)), fixed)
    selector = pafs.FileSelector("/".join(parts[:fixed]) or "/", allow_not_found=True, recursive=True)
    below = [(info, info.path.split("/")[fixed:]) for info in system.get_file_info(selector) if info.is_file]
    listed = ["/".join(names) for _, names in below]
    below = [(info, names) for info, names in below if _matches(names, parts[fixed:])]
    refuse_tables_among(location, listed, ["/".join(names) for _, names in below if not is_litter(names)])
    refuse_table_above(location, system, selector.base_dir)
    litter = ["/".join(names) for _, names in below if is_litter(names)]
    return [info for info, names in below if not is_litter(names)], litter


def _is_pattern(system: pafs.FileSystem, parts: list[str], index: int) -> bool:
    """A folder that is really named `exports [old]` is not a pattern."""
    if not _WILDCARD.search(parts[index]):
        return False
    return system.get_file_info("/".join(parts[: index + 1])).type == pafs.FileType.NotFound


def _matches(names: list[str], patterns: list[str]) -> bool:
    """Whether the path, or a folder above it, matches. `**` stands for any number of folders."""
    if not patterns:
        return True
    if patterns[0] == "**":
        return any(_matches(names[skip:], patterns[1:]) for skip in range(len(names)))
    return bool(names) and fnmatchcase(names[0], patterns[0]) and _matches(names[1:], patterns[1:])
