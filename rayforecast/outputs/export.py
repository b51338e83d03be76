"""A table as a file for people, in the format that the file's name asks for."""

from __future__ import annotations

import os
from collections.abc import Collection
from dataclasses import dataclass

import pyarrow as pa

from rayforecast.errors import JobError
from rayforecast.job.locations import absolute, check_address
from rayforecast.outputs.delimited import as_csv, with_text
from rayforecast.platform.storage.folder import Folder

_SUFFIXES = (".parquet", ".csv", ".xlsx")


@dataclass(frozen=True)
class Export:
    location: str

    @classmethod
    def to(cls, path: str) -> Export:
        """Raises `JobError` at once, so that a wrong name costs no work."""
        try:
            location = absolute(check_address(path), os.getcwd())
        except ValueError as error:
            raise JobError(f"--out: {error}") from None
        if not location.lower().endswith(_SUFFIXES) or os.path.isdir(location):
            raise JobError(f"--out: {path} should be a file whose name ends in {', '.join(_SUFFIXES)}.")
        return cls(location)

    def write(self, table: pa.Table, keys: Collection[str], title: str) -> None:
        """For a spreadsheet, `keys` are text even if they were read as numbers."""
        parent, _, name = self.location.rpartition("/")
        folder, suffix = Folder(parent or "/"), name.lower().rpartition(".")[2]
        if suffix == "parquet":
            folder.write_table(name, table)
            return
        if suffix == "csv":
            folder.write_bytes(name, as_csv(with_text(table, keys), header=True))
            return
        from rayforecast.outputs.workbook import as_xlsx  # Slow to import.

        folder.write_bytes(name, as_xlsx([table], title, keys))
