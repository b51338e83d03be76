"""`overrides/`: each override with what it did, and the warnings about them. C is the rows."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa

from rayforecast.data.choice.rows import FOR_EVER, SINCE_EVER
from rayforecast.data.readers.row_filter import RAGGED
from rayforecast.forecasting.overriding import ADD, PERCENT
from rayforecast.job.planning import AMOUNTS, NOTES
from rayforecast.panel.dataset import Dataset
from rayforecast.planning.overrides.stage import SharedOverrides
from rayforecast.planning.overrides.table import notes

LISTED = "overrides"
SLIP = 10
"""A forecast that moves by this factor looks like a digit too many or too few."""
SHOWN = 10
APPLIED, PASSED, LEFT_OUT = "applied", "passed", "left out"


class OverrideList:
    def __init__(self, shared: SharedOverrides, dataset: Dataset) -> None:
        self.shared, self.dataset = shared, dataset
        choices, cutoff = shared.overriding.choices, dataset.timeline.length
        self.places = [each.table.where(row) for each in shared.files for row in range(len(each.table))]
        self.series = [
            " and ".join(f"{name} {value!r}" for name, value in cells.items() if value is not None)
            for cells in (choices.chosen.to_pylist() or [{}] * len(choices))
        ]
        self.faults = [each.faults.get(row) for each in shared.files for row in range(len(each.table))]
        # A row whose dates have passed may well name a series that has gone since.
        passed = shared.sound & (choices.last < cutoff)
        unmatched = shared.sound & ~passed & ~shared.matched
        for row in np.flatnonzero(unmatched):
            self.faults[row] = f"no series has {self.series[row]}. Correct it."
        self.status = np.select(
            [~shared.sound | unmatched, passed, shared.chosen[2] == 0, shared.held[2] == 0],
            [LEFT_OUT, PASSED, "beyond the horizon", "superseded"],
            APPLIED,
        )
        self.read = [text for each in shared.files for text in each.table.warnings]
        self.doubts = dict(self._doubts())

    def _doubts(self) -> Iterator[tuple[int, str]]:
        """Rows that are applied as they are written, and may not be meant so. The last doubt counts."""
        shared, rule = self.shared, self.shared.overriding
        before, after, by_percent = shared.held[0], shared.effect, rule.kind == PERCENT
        endless = (rule.choices.first == SINCE_EVER) | (rule.choices.last == FOR_EVER)
        # One unit more or less is no slip, however small the forecast.
        slack = float(self.dataset.whole_numbers)
        far = (after >= SLIP * (before + slack)) | ((after > 0) & (before >= SLIP * (after + slack)))
        doubts = {
            "it lacks a start or an end, so every run puts all its units into that run's horizon. "
            "Give it both.": endless & ~by_percent & (shared.amount != 0),
            "it takes the forecast from {before:,.1f} to {after:,.1f}, which looks like a slip.": (
                (far & (after > 0)) | (by_percent & (rule.factor >= SLIP))
            ),
            "it takes away more than the forecast of {before:,.1f}, which becomes 0.": (
                (rule.kind == ADD) & (rule.factor == 0) & (shared.amount < 0)
            ),
            "a percentage of a forecast of 0 changes nothing. Use units or add.": (
                by_percent & (before == 0) & (shared.amount > 0)
            ),
            "it forecasts {after:,.1f} where all that it chooses is closed or not listed.": rule.anywhere > 0,
        }
        for text, rows in doubts.items():
            for row in np.flatnonzero(rows & (self.status == APPLIED)).tolist():
                yield row, text.format(before=before[row], after=after[row])

    def table(self) -> pa.Table:
        shared, files = self.shared, self.shared.files
        columns: dict[str, Any] = {
            "override": np.arange(1, len(self.places) + 1, dtype=np.int32),
            "source": pa.array(self.places, pa.string()),
            "series": pa.array([each or "all" for each in self.series], pa.string()),
            "start": pa.chunked_array([pa.array(each.table.first_day) for each in files], pa.date32()),
            "end": pa.chunked_array([pa.array(each.table.last_day) for each in files], pa.date32()),
        }
        for kind, name in enumerate(AMOUNTS):
            columns[name] = pa.array(shared.amount, mask=(shared.overriding.kind != kind) | ~shared.sound)
        columns |= {name: notes(files, name) for name in NOTES}
        remarks = [fault or self.doubts.get(row) for row, fault in enumerate(self.faults)]
        columns |= {
            "status": pa.array(self.status.tolist(), pa.string()),
            "note": pa.array(remarks, pa.string()),
        }
        effect = {
            "rows": shared.held[2].astype(np.int64),
            "unadjusted": shared.held[0],
            "mean": shared.effect,
        }
        return pa.table(columns | effect)

    def summary(self) -> dict[str, Any]:
        """For the manifest."""
        faults = {row: fault for row, fault in enumerate(self.faults) if fault}
        return {
            "counts": dict(Counter(self.status.tolist())),
            "unadjusted": float(self.shared.held[0].sum()),
            "mean": float(self.shared.effect.sum()),
            "left_out": [
                *(f"Published without a file of overrides. {text}" for text in self.shared.unread),
                *self._lines("Published without the override in", faults),
                *(f"Published without an override. {text}" for text in self.read if RAGGED in text),
            ],
        }

    def warnings(self) -> list[str]:
        """Other than of what was left out. The largest changes come first."""
        sizes = np.abs(self.shared.effect - self.shared.held[0])
        doubts = dict(sorted(self.doubts.items(), key=lambda pair: -sizes[pair[0]]))
        return [
            *self._lines("Look at the override in", doubts),
            *(text for text in self.read if RAGGED not in text),
        ]

    def _lines(self, opening: str, texts: dict[int, str]) -> list[str]:
        lines = [f"{opening} {self.places[row]}: {texts[row]}" for row in list(texts)[:SHOWN]]
        more = f"{opening} {len(texts) - SHOWN:,} more rows. The run's {LISTED}/ lists them all."
        return lines + [more] * (len(texts) > SHOWN)
