"""Findings that count series. Each part counts its own, and one message gives the whole chain's figure."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa

from rayforecast.data.ingest.codes import ranks
from rayforecast.data.ingest.findings import EXAMPLES, Findings, naming, some


@dataclass(frozen=True)
class Cases:
    """How many rows have some fault, and the first few in sorted order, whatever the order of the files."""

    count: int = 0
    first: tuple[dict[str, object], ...] = ()

    @classmethod
    def of(cls, table: pa.Table, names: Sequence[str], rows: np.ndarray) -> Cases:
        shown = table.select(list(dict.fromkeys(names))).take(rows)
        if not len(shown):
            return cls()
        order = np.lexsort([ranks(column) for column in reversed(shown.columns)])
        return cls(len(shown), tuple(shown.take(order[:EXAMPLES]).to_pylist()))

    def __add__(self, other: Cases) -> Cases:
        first = sorted(self.first + other.first, key=lambda row: [(x is not None, x) for x in row.values()])
        return Cases(self.count + other.count, tuple(first[:EXAMPLES]))

    @property
    def example(self) -> str:
        return naming(self.first[0])

    @property
    def examples(self) -> str:
        return some([naming(row) for row in self.first], self.count)


@dataclass
class PartFindings(Findings):
    counted: dict[str, tuple[Cases, Callable[[Cases], Findings]]] = field(default_factory=dict)

    def count(self, subject: str, cases: Cases, say: Callable[[Cases], Findings]) -> None:
        """`say` is called once, with all parts' cases of this `subject`, if there are any."""
        self.counted[subject] = cases, say


def of_whole_chain(parts: Sequence[PartFindings]) -> Findings:
    findings, totals = Findings(), dict[str, tuple[Cases, Callable[[Cases], Findings]]]()
    for part in parts:
        findings.add(part)
        for subject, (cases, say) in part.counted.items():
            totals[subject] = (totals[subject][0] + cases if subject in totals else cases), say
    for cases, say in totals.values():
        if cases.count:
            findings.add(say(cases))
    return findings
