"""The names that a job gives to its output columns and folders."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

TOTAL = "total"
ADDED_COLUMNS = ("step", "mean", "model")
"""The forecasts hold these, and a column for each quantile, beside the user's keys and date."""
PERIODS, BASE, BASELINE = "periods", "base", "baseline"
"""Added by the lead times, by the drivers and by a scenario."""
ACTUAL, REVENUE = "actual", "revenue"
"""Added by the rollups, with `PERIODS`."""
ON_HAND, UNITS = "on_hand", "units"
"""Read from `orders.stock` and from `orders.arriving`."""
EXCEPTIONS, EXCEPTION_COLUMNS = "details/exceptions.parquet", ("kind", "units_at_stake", "since", "note")
ORDER_COLUMNS = ("order", "demand", "stock_at_arrival", "in_stock_chance")
UNADJUSTED, OVERRIDE, OVERRIDES = "unadjusted", "override", "overrides"
"""With overrides: added to the forecasts, to the table of the rows that they hold, and to the drivers."""


def driver_names(explained: Sequence[str], overrides: bool) -> list[str]:
    """The parts that add up to the published mean."""
    return [BASE, *explained, *[OVERRIDES] * overrides]


def quantile_column(level: float) -> str:
    """`p` and the percentage: 0.025 is `p2_5`."""
    return "p" + f"{100 * level:.4f}".rstrip("0").rstrip(".").replace(".", "_")


def level_name(columns: Sequence[str]) -> str:
    """The folder of an aggregate level: `total`, or its columns joined by `-`.

    All but letters, digits and `-` becomes `_`. So that a column cannot pass for the total, or for the
    `series` level of the scores, those two names get a final `_`.
    """
    if not columns:
        return TOTAL
    name = "-".join(re.sub(r"[^\w-]", "_", column) for column in columns)
    return f"{name}_" if name.casefold() in (TOTAL, "series") else name


def rollup_folder(name: str, level: str | None = None) -> str:
    """A level's rows lie beside the series' and not under them, since a reader takes a whole folder."""
    return f"rollups/{name}" if level is None else f"rollups/{name}-{level}"


def beside_keys(columns: dict[str, Any], keys: list[str]) -> dict[str, Any]:
    """A column that has the name of a key, such as `reason`, gains an underscore."""
    taken = {key.casefold() for key in keys}
    return {f"{name}_" if name in taken else name: column for name, column in columns.items()}
