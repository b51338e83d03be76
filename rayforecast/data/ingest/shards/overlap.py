"""Files that hold the same sales, as two exports do whose dates overlap.

Till lines may be spread over files in any way, and are summed. A file is a repeat only if, over the dates
that it shares with others, it mostly has the same series with the same daily totals.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from rayforecast.data.ingest.findings import Findings, as_date, counted, some
from rayforecast.data.ingest.shards import cells
from rayforecast.job.data import DataSpec

_CERTAIN_BITS, _NOTABLE_BITS = 8, 4
"""Equal totals are evidence by their size: two files may well each sell one unit of a series on a day."""


@dataclass(frozen=True)
class Sharing:
    """What one file has in common with others. It counts pairs of a series and a day."""

    other: int
    """One of those files."""
    first: int
    last: int
    held: int
    """Pairs that the file has from the `first` shared day to the `last`."""
    shared: int
    equal: int
    sold: int
    """Those of `shared` that are not zero in both files; `equal` is a part of them."""
    bits: float
    totals: tuple[float, float]
    """The least and the greatest of the equal totals."""
    till_lines: bool
    """Whether the file has several rows for some pair."""

    def __add__(self, more: Sharing) -> Sharing:
        sums = {name: getattr(self, name) + getattr(more, name) for name in _SUMMED}
        return replace(
            self,
            first=min(self.first, more.first),
            last=max(self.last, more.last),
            totals=(min(self.totals[0], more.totals[0]), max(self.totals[1], more.totals[1])),
            till_lines=self.till_lines or more.till_lines,
            **sums,
        )


_SUMMED = ("held", "shared", "equal", "sold", "bits")


def _cells(row: np.ndarray, day: np.ndarray) -> tuple[np.ndarray, int]:
    span = int(day.max() - day.min()) + 1
    cell, size = row.astype(np.int64) * span + (day - day.min()), (int(row.max()) + 1) * span
    if size > 8 * len(cell):
        used, cell = np.unique(cell, return_inverse=True)
        size = len(used)
    return cell, size


def superseded(row: np.ndarray, day: np.ndarray, file: np.ndarray) -> np.ndarray:
    """Which rows have their series and day in a later file too."""
    if not len(row):
        return np.zeros(0, bool)
    cell, size = _cells(row, day)
    latest = np.zeros(size, file.dtype)
    np.maximum.at(latest, cell, file)
    return file < latest[cell]


def compare_files(
    row: np.ndarray, day: np.ndarray, file: np.ndarray, units: np.ndarray
) -> dict[int, Sharing]:
    """By file, for those of a shard's sales that share any series and day with another."""
    if not (earlier := superseded(row, day, file)).any():
        return {}
    near = (day >= day[earlier].min()) & (day <= day[earlier].max())
    row, day, file, units = row[near], day[near], file[near], units[near]
    files = int(file.max()) + 1
    pairs, place, lines = np.unique(
        _cells(row, day)[0] * files + file, return_inverse=True, return_counts=True
    )
    totals, days, file = cells.totals(place, units, len(pairs)), np.zeros(len(pairs), np.int32), pairs % files
    days[place] = day
    # The files that have one series and day are neighbours in `pairs`. Each is compared with those beside it.
    before = np.flatnonzero(np.diff(pairs // files) == 0)
    same = before[np.isclose(totals[before], totals[before + 1], rtol=1e-6) & (totals[before] != 0)]
    other, equal, sold = np.full(len(pairs), -1), np.zeros(len(pairs), bool), totals != 0
    for chosen in (before, same):
        other[chosen], other[chosen + 1] = file[chosen + 1], file[chosen]
    equal[same] = equal[same + 1] = True
    sold[before] |= totals[before + 1] != 0
    sold[before + 1] |= totals[before] != 0
    order, found = np.argsort(file, kind="stable"), {}
    for mine in np.split(order, np.flatnonzero(np.diff(file[order])) + 1):
        if len(shared := mine[other[mine] >= 0]):
            first, last, agreed = int(days[shared].min()), int(days[shared].max()), totals[mine[equal[mine]]]
            found[int(file[mine[0]])] = Sharing(
                other=int(np.bincount(other[shared]).argmax()),
                first=first,
                last=last,
                held=int(np.count_nonzero((days[mine] >= first) & (days[mine] <= last))),
                shared=len(shared),
                equal=len(agreed),
                sold=int(sold[shared].sum()),
                bits=float(np.log2(np.maximum(np.abs(agreed), 1)).sum()) + 0.1 * len(agreed),
                totals=(float(agreed.min(initial=np.inf)), float(agreed.max(initial=-np.inf))),
                till_lines=bool(lines[mine].max() > 1),
            )
    return found


def overlap_findings(
    spec: DataSpec, files: list[tuple[str, int, int]], shards: list[dict[int, Sharing]]
) -> Findings:
    """`files` has each file's name, and its first and last day of sales."""
    sharing: dict[int, Sharing] = {}
    for shard in shards:
        for file, found in shard.items():
            sharing[file] = sharing[file] + found if file in sharing else found
    certain: dict[frozenset[int], str] = {}
    likely: dict[frozenset[int], str] = {}
    for file, found in sorted(sharing.items()):
        (name, *span), (other, *other_span) = files[file], files[found.other]
        pair, share = frozenset((file, found.other)), found.shared / found.held
        agreeing = share * found.equal / max(found.sold, 1)
        text = (
            f"{name} and {other} both have {counted(found.shared, 'total')} of a series and date from "
            f"{as_date(found.first)} to {as_date(found.last)}, and {found.equal:,} are the same"
        )
        # Files for two channels run side by side. A later export only reaches back into an earlier one.
        follows = found.last - found.first < max(span[1] - span[0], other_span[1] - other_span[0]) / 2
        # With a file for each day, channels would make most files overlap, and a day sent again only two.
        follows = follows or len(sharing) < len(files) / 2
        if agreeing >= 0.75 and found.bits >= _CERTAIN_BITS and found.totals[0] < found.totals[1]:
            certain.setdefault(pair, text)
        elif (agreeing >= 0.5 and found.bits >= _NOTABLE_BITS) or (
            share >= 0.75 and follows and found.sold and not found.till_lines
        ):
            likely.setdefault(pair, text)
    remedy = (
        "Set data.overlap to `latest` to keep the rows of the file whose dates run furthest, or to `sum` if "
        "they are separate sales."
    )
    if certain:
        examples = some(list(certain.values()), len(certain))
        return Findings([f"{spec.sales} has the same sales in several files: {examples}. {remedy}"])
    examples = some(list(likely.values()), len(likely))
    warning = f"{spec.sales} may have the same sales in several files, which are summed: {examples}. {remedy}"
    return Findings(warnings=[warning] * bool(likely))
