"""A selection's forecasts, orders or exceptions as a file."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import numpy as np
import pyarrow as pa

from rayforecast.errors import JobError
from rayforecast.job.columns import beside_keys
from rayforecast.outputs.delimited import as_csv
from rayforecast.outputs.viewer import tables
from rayforecast.outputs.viewer.content import RunContent
from rayforecast.outputs.viewer.labels import Selection

PIECE_ROWS = 200_000
WORKBOOK_ROWS = 300_000
"""A workbook is made whole before it is sent, and this many rows take about a minute."""


def download(
    content: RunContent, table: str, suffix: str, selection: Selection, kind: str | None = None
) -> Iterator[bytes]:
    """The file, a piece at a time. What would stop it is raised now."""
    pieces: Iterable[pa.Table]
    if table == "forecasts":
        series = content.select(selection)
        pieces, rows = _forecasts(content, series), len(series) * content.horizon
    else:
        whole = (
            tables.orders(content, selection)
            if table == "orders"
            else tables.exceptions(content, selection, kind)
        )
        pieces, rows = [whole], len(whole)
    if suffix == "csv":
        return (as_csv(piece, header=not place) for place, piece in enumerate(pieces))
    if rows > WORKBOOK_ROWS:
        raise JobError(
            f"That is {rows:,} rows, and an xlsx download takes {WORKBOOK_ROWS:,}. "
            "Choose fewer series, or the CSV."
        )
    return _workbook(content, pieces, table)


def _forecasts(content: RunContent, series: np.ndarray) -> Iterator[pa.Table]:
    """The series' published rows, and their drivers."""
    size = max(PIECE_ROWS // content.horizon, 1)
    for first in range(0, len(series), size):
        table = content.rows("forecasts", some := series[first : first + size], content.horizon)
        if names := content.driver_names:
            drivers = content.rows("drivers", some, content.horizon, names)
            table = pa.table(table.columns + drivers.columns, table.column_names + drivers.column_names)
        yield table


def _workbook(content: RunContent, pieces: Iterable[pa.Table], title: str) -> Iterator[bytes]:
    from rayforecast.outputs.workbook import as_xlsx  # Slow to import.

    def labelled(table: pa.Table) -> pa.Table:
        (name,) = beside_keys({"run": None}, table.column_names)
        return table.append_column(name, pa.repeat(content.run.id, len(table)))

    yield as_xlsx(map(labelled, pieces), title, content.labels.keys)
