"""One version of a table, and the location that stays on that version."""

from __future__ import annotations

import re
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import pyarrow as pa

from rayforecast.section import Section


@dataclass(frozen=True)
class SnapshotFile(ABC):
    """One data file of a snapshot."""

    uri: str
    size: int
    modified: float
    """Seconds since the epoch."""
    schema: pa.Schema
    """The table's columns, which the file may lack or hold under other names."""

    @abstractmethod
    def row_groups(self) -> list[int]:
        """The number of rows in each share of the file that can be read alone."""

    @abstractmethod
    def read(self, names: list[str], start: int, stop: int, limit: int | None) -> pa.Table:
        """The rows of a range of row groups that are not deleted. With `limit`, it may stop there."""


@dataclass(frozen=True)
class Snapshot:
    version: str
    """What the table's library needs in order to open this snapshot again."""
    label: str
    """For people: `Delta Lake version 7`."""
    files: list[SnapshotFile]


class PinnedLocation(str):
    """A table's location that means one snapshot, whatever is written to the table later."""

    version: str

    @classmethod
    def of(cls, location: str, version: str) -> PinnedLocation:
        pinned = cls(location)
        pinned.version = version
        return pinned


def pin_locations(value: Any, versions: dict[str, str]) -> Any:
    """A section of a job, or a value in one, with each location in `versions` pinned."""
    if isinstance(value, str) and value in versions:
        return PinnedLocation.of(value, versions[value])
    if isinstance(value, list):
        return [pin_locations(item, versions) for item in value]
    if isinstance(value, Section):
        return value.model_copy(update={key: pin_locations(item, versions) for key, item in value})
    return value


def plain_uri(uri: str) -> str:
    """An address as Spark writes it, such as `s3a://b/x` or `file:/x`, as a local path or an `s3://` one."""
    return re.sub(r"^s3[an]://", "s3://", re.sub(r"^file:(//)?", "", uri))
