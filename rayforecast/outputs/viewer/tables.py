"""The exceptions and the orders of a selection."""

from __future__ import annotations

from collections import Counter
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rayforecast.errors import JobError
from rayforecast.job.columns import EXCEPTION_COLUMNS, ORDER_COLUMNS
from rayforecast.outputs.viewer.content import RunContent
from rayforecast.outputs.viewer.labels import Selection

SHOWN = 500
"""The rows on a page. A download has them all."""


def as_json(table: pa.Table) -> list[dict[str, Any]]:
    return pa.table(
        [x.cast(pa.string()) if pa.types.is_date(x.type) else x for x in table.columns], table.column_names
    ).to_pylist()


def exceptions(content: RunContent, selection: Selection, kind: str | None = None) -> pa.Table:
    """A silent store is in every selection that has any of its series."""
    table, labels = content.exceptions, content.labels
    if selection and len(table):
        table = table.filter(labels.meets(labels.identities(table), content.select(selection)))
    return table.filter(pc.equal(table.column(len(labels.keys)), kind)) if kind else table


def exception_page(content: RunContent, selection: Selection, kind: str | None) -> dict[str, Any]:
    keys = len(content.labels.keys)
    counts = Counter(exceptions(content, selection).column(keys).to_pylist())
    table = exceptions(content, selection, kind)
    rows = _with_keys(content, table[:SHOWN], list(EXCEPTION_COLUMNS))
    return {"counts": dict(counts), "count": len(table), "rows": rows}


def orders(content: RunContent, selection: Selection) -> pa.Table:
    """The rows that have something to order, or whose order could not be worked out."""
    if not content.job.get("orders"):
        raise JobError("This run has no orders. Add `orders` to the job, and run or predict again.")
    table = content.rows("orders", content.select(selection), 1)
    return table.filter(pc.not_equal(table["order"], 0).fill_null(True))


def order_page(content: RunContent, selection: Selection) -> dict[str, Any]:
    """Those without an order come first, and then the largest."""
    table = orders(content, selection)
    units = table["order"].to_numpy()
    first = table.take(np.argsort(-np.nan_to_num(units, nan=np.inf), kind="stable")[:SHOWN])
    rows = _with_keys(content, first, ["date", *ORDER_COLUMNS])
    return {
        "count": len(table),
        "units": float(np.nansum(units)),
        "undecided": int(np.isnan(units).sum()),
        "rows": rows,
    }


def _with_keys(content: RunContent, table: pa.Table, names: list[str]) -> list[dict[str, Any]]:
    """The keys become `where`, a selection. The others go by place, since a key may have their names."""
    keys = content.labels.keys
    texts = zip(*(table[key].cast(pa.string()).to_pylist() for key in keys), strict=True)
    others = as_json(pa.table(table.columns[len(keys) :], names))
    wheres = ([pair for pair in zip(keys, row, strict=True) if pair[1] is not None] for row in texts)
    return [row | {"where": where} for row, where in zip(others, wheres, strict=True)]
