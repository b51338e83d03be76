import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from openpyxl import Workbook

from rayforecast.data.readers.source import open_source
from rayforecast.errors import DataError
from rayforecast.job.data import DataSpec
from rayforecast.platform.runtime.workers import InlineWorkers


class Exports:
    """A folder of sales files, and what the reader makes of it."""

    def __init__(self, folder):
        self.folder = folder
        folder.mkdir()

    def path(self, name):
        (self.folder / name).parent.mkdir(parents=True, exist_ok=True)
        return self.folder / name

    def text(self, content, name="a.csv", encoding="utf-8"):
        self.path(name).write_bytes(content if isinstance(content, bytes) else content.encode(encoding))
        return self

    def column(self, name, values, file="a.csv", delimiter=","):
        """A table that is plain but for one column."""
        rows = [{"date": "2024-01-31", "item": "A", "units": "1", name: f'"{value}"'} for value in values]
        return self.text(
            "".join(delimiter.join(row) + "\n" for row in [rows[0], *map(dict.values, rows)]), file
        )

    def parquet(self, columns, name="a.parquet", **options):
        pq.write_table(pa.table(columns), self.path(name), **options)
        return self

    def workbook(self, name="a.xlsx", **sheets):
        book = Workbook()
        book.remove(book.active)
        for title, rows in sheets.items():
            sheet = book.create_sheet(title)
            for row in rows:
                sheet.append(row)
        book.save(self.path(name))
        return self

    def open(self, **data):
        data = {"sales": str(self.folder), "date": "date", "keys": ["item"], "target": "units", **data}
        return open_source(str(self.folder), DataSpec(**data), InlineWorkers())

    def rows(self, **data):
        source = self.open(**data)
        read = [source.read(piece) for piece in source.pieces]
        self.warnings = "\n".join(text for rows in read for text in rows.warnings)
        found = [row for rows in read for row in rows.table.to_pylist()]
        return [tuple(str(v) if k == "date" else v for k, v in row.items()) for row in found]

    def error(self, **data):
        with pytest.raises(DataError) as caught:
            self.rows(**data)
        return str(caught.value)


@pytest.fixture
def exports(tmp_path):
    return Exports(tmp_path / "sales")


@pytest.fixture
def small_pieces(monkeypatch):
    """Makes a file of a few kilobytes count as large."""
    for name, size in (("PIECE_BYTES", 4000), ("BLOCK_BYTES", 900), ("SAMPLE_BYTES", 500)):
        monkeypatch.setattr(f"rayforecast.data.readers.delimited.{name}", size)
    monkeypatch.setattr("rayforecast.data.readers.parquet.PIECE_ROWS", 100)
