"""Whether a location is a table with snapshots, and of which format."""

from __future__ import annotations

import importlib
import re
from contextlib import suppress

import pyarrow.fs as pafs

from rayforecast.data.readers.lakehouse.snapshot import PinnedLocation, Snapshot
from rayforecast.errors import DataError
from rayforecast.platform.storage.folder import locate
from rayforecast.platform.storage.retries import persist

DELTA, ICEBERG = "Delta Lake", "Iceberg"
METADATA_FILE = re.compile(r"[^/\n]*\.metadata\.json(\.gz)?$")
# A path that only this format has, below the table's folder. A table with two logs is read by the first.
_MARKERS = {
    DELTA: r"_delta_log/",
    "Hudi": r"\.hoodie/",
    ICEBERG: rf"metadata/{METADATA_FILE.pattern}",
    "Paimon": r"snapshot/snapshot-\d+$",
    "Lance": r"_versions/[^/\n]*\.manifest$",
    "Hive ACID": r"(delete_)?delta_\d{7}_\d{7}(_v?\d+)*/",
    "DuckLake": r"ducklake-[0-9a-f-]{36}(-delete)?\.parquet$",
}
_UUID = r"[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}"
_NUMBERED_METADATA = re.compile(rf"(v\d+|v?\d+-{_UUID})(\.gz)?\.metadata\.json(\.gz)?")
_ICEBERG_DATA = re.compile(rf"\d{{5}}-\d+-{_UUID}.*\.parquet")
"""How Iceberg's own writers name a data file."""
_MARKER_FOLDERS = ("_delta_log", ".hoodie", "metadata", "snapshot")
_LIBRARIES = {DELTA: ("deltalake", "delta"), ICEBERG: ("pyiceberg", "iceberg")}


def open_snapshot(location: str) -> Snapshot | None:
    """The current snapshot, or the pinned one. None if the location is not a Delta Lake or Iceberg table."""
    name = persist(location, lambda: _format_at(*locate(location)))
    if name is None:
        return None
    if name not in _LIBRARIES:
        raise _unread(location, name)
    library, extra = _LIBRARIES[name]
    try:
        importlib.import_module(library)
    except ImportError:
        raise DataError(
            f"{location} is a table in the {name} format, and reading it needs the library {library}. "
            f"Install it on every node: pip install 'rayforecast[{extra}]'."
        ) from None
    reader = importlib.import_module(f"rayforecast.data.readers.lakehouse.{extra}")
    version = location.version if isinstance(location, PinnedLocation) else None
    snapshot: Snapshot = reader.load(location.rstrip("/"), version)
    if not snapshot.files:
        raise DataError(f"{location} has no rows in {snapshot.label}. Write to the table, and run again.")
    return snapshot


def _format_at(system: pafs.FileSystem, path: str) -> str | None:
    path = path.rstrip("/")
    info = system.get_file_info(path or "/")
    if info.type != pafs.FileType.Directory:
        return ICEBERG if info.is_file and METADATA_FILE.search(path) else None
    for name in _MARKER_FOLDERS:
        if system.get_file_info(f"{path}/{name}").type == pafs.FileType.Directory:
            listed = system.get_file_info(pafs.FileSelector(f"{path}/{name}"))
            if found := _tables_among([f"{name}/{info.base_name}" for info in listed]).get(""):
                return found
    # The folder of the metadata stands for a table that keeps it apart from its data.
    listed = system.get_file_info(pafs.FileSelector(path or "/"))
    return ICEBERG if any(_NUMBERED_METADATA.fullmatch(info.base_name) for info in listed) else None


def _tables_among(paths: list[str]) -> dict[str, str]:
    """The format of each table that some of the paths mark, by its folder, which ends in a slash."""
    listing = "/" + "\n/".join(paths)
    tables: dict[str, str] = {}
    for name, marker in _MARKERS.items():
        for found in re.finditer(f"/{marker}", listing, re.MULTILINE):
            start = listing.rfind("\n", 0, found.start()) + 2
            tables.setdefault(listing[start : found.start() + 1], name)
    return tables


def refuse_tables_among(location: str, listed: list[str], chosen: list[str]) -> None:
    """Files in a table's folder cannot be read one by one: some hold replaced or deleted rows.

    `listed` is every path below a folder, and `chosen` is those that would be read.
    """
    for folder, name in _tables_among(listed).items():
        if any(path.startswith(folder) for path in chosen):
            raise _not_whole(location, folder, name)
    _refuse_iceberg_data(location, listed, chosen)


def _refuse_iceberg_data(location: str, listed: list[str], chosen: list[str]) -> None:
    """Of a table whose metadata is not in `metadata/`: it may be in any folder, or outside the location."""
    data = [path for path in chosen if path.endswith(".parquet")]
    sign = next((path for path in data if _ICEBERG_DATA.fullmatch(path.rpartition("/")[2])), None)
    named = (path.rpartition("/") for path in listed if ".metadata.json" in path)
    for folder in {folder for folder, _, name in named if _NUMBERED_METADATA.fullmatch(name)}:
        table = re.split(r"(?:^|(?<=/))(?:[._]|[^/]*$)", folder)[0]
        sign = f"{folder}/" if any(path.startswith(table) for path in data) else sign
    if sign:
        raise DataError(
            f"{location} takes in files of an Iceberg table, as {sign!r} shows, and some may hold rows that "
            "were replaced or deleted. Give the folder of the table's metadata files, or the current one. "
            "If they are only copies of its current files, rename them."
        )


def refuse_table_above(location: str, system: pafs.FileSystem, folder: str) -> None:
    """For a folder that may be a partition of a table, or the `data` folder of one."""
    while True:
        folder, _, name = folder.rpartition("/")
        if not folder or not ("=" in name or name == "data"):
            return
        # A role may be allowed to list its own prefix and nothing above it.
        with suppress(OSError):
            if found := _format_at(system, folder):
                raise _not_whole(location, folder, found)


def _not_whole(location: str, folder: str, name: str) -> DataError:
    if name not in _LIBRARIES:
        return _unread(location, name)
    return DataError(
        f"{location} takes in files of the {name} table in {folder or '.'!r}, and some of those may hold "
        "rows that were replaced or deleted. Give the table's own folder, unpacked and without a glob."
    )


def _unread(location: str, name: str) -> DataError:
    return DataError(
        f"{location} holds a table in the {name} format, which is not read: its files may hold rows that "
        "were replaced or deleted. Export it as Parquet, Delta Lake or Iceberg."
    )
