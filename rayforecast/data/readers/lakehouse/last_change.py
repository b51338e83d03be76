"""When a table's rows last changed. A compaction writes new files, and changes none."""

from __future__ import annotations

import gzip
import json
import math
from collections.abc import Iterator
from contextlib import suppress

from rayforecast.data.readers.lakehouse.snapshot import Snapshot
from rayforecast.platform.storage.folder import Folder

_MOST_COMMITS = 500


def last_change(location: str, snapshot: Snapshot) -> float:
    """In seconds since the epoch. Where the log is cut short, its oldest entry; with none, infinity."""
    changed = math.inf
    with suppress(FileNotFoundError, ValueError, KeyError, TypeError):
        version = snapshot.version
        for when, changes_rows in _delta(location, int(version)) if version.isdigit() else _iceberg(version):
            changed = when / 1000
            if changes_rows:
                break
    return changed


def _delta(location: str, version: int) -> Iterator[tuple[float, bool]]:
    """Each commit, newest first: its time in milliseconds, and whether it changed rows."""
    for number in range(version, max(version - _MOST_COMMITS, -1), -1):
        lines = (Folder(location) / "_delta_log").read_bytes(f"{number:020d}.json").splitlines()
        actions = [action for line in lines if line.strip() for action in json.loads(line).items()]
        changes = [
            (kind, about) for kind, about in actions if kind in ("add", "remove") and about["dataChange"]
        ]
        # Rows that are only added are as old as their files, which a clone or a conversion takes over.
        written = (about["modificationTime"] if kind == "add" else math.inf for kind, about in changes)
        yield min(dict(actions)["commitInfo"]["timestamp"], max(written, default=math.inf)), bool(changes)


def _iceberg(metadata_file: str) -> Iterator[tuple[int, bool]]:
    content = Folder(metadata_file).read_bytes("")
    metadata = json.loads(gzip.decompress(content) if content.startswith(b"\x1f\x8b") else content)
    snapshots = {each["snapshot-id"]: each for each in metadata["snapshots"]}
    snapshot = snapshots.pop(metadata["current-snapshot-id"])
    while snapshot:
        yield snapshot["timestamp-ms"], snapshot["summary"]["operation"] != "replace"
        snapshot = snapshots.pop(snapshot.get("parent-snapshot-id"), None)
