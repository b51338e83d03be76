"""Which labels of a known column are ordinary, so that a period with several can keep the one that is not."""

from __future__ import annotations

import numpy as np
import pyarrow as pa

from rayforecast.data.ingest.codes import codes
from rayforecast.data.ingest.scratch import Scratch

USUAL, FREQUENT, RARE = 1, 2, 3
"""A label on most of a table's rows; on over a tenth of them, as `weekend` is; on fewer."""


def count_labels(column: pa.DictionaryArray, days: np.ndarray, counted: np.ndarray) -> pa.Table:
    """A piece's rows for each label, and for none, with the days that the piece spans."""
    rows = np.bincount(codes(column)[counted] + 1, minlength=len(column.dictionary) + 1)
    labels, days = pa.concat_arrays([pa.nulls(1, pa.string()), column.dictionary]), days[counted]
    span = {"first": days.min(initial=2**30), "last": days.max(initial=-(2**30))}
    return pa.table({"label": labels, "rows": rows, **{k: np.full(len(rows), v) for k, v in span.items()}})


def common_labels(scratch: Scratch, pieces: list[str], column: int) -> dict[str, int]:
    """The labels that are `USUAL` or `FREQUENT`. A day without a row counts as a row without a label."""
    counts = pa.concat_tables(scratch.read(f"labels{column}/{piece}") for piece in pieces)
    span = int(counts["last"].to_numpy().max()) - int(counts["first"].to_numpy().min()) + 1
    total = max(int(counts["rows"].to_numpy().sum()), span)
    return {
        row["label"]: USUAL if 2 * row["rows_sum"] > total else FREQUENT
        for row in counts.drop_null().group_by("label").aggregate([("rows", "sum")]).to_pylist()
        if 10 * row["rows_sum"] > total
    }
