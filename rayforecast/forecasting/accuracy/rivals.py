"""The tables of `compare`: other forecasts, which are only scored.

A table may be as large as the forecasts. Each piece of it is read by one task, which checks its rows and
stores them in order of shard, so that a shard's task reads only its own.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import pyarrow as pa

from rayforecast.data.ingest.dates.periods import Periods
from rayforecast.data.readers.parts import place_in
from rayforecast.data.readers.source import Kind, Rows, Source, open_table, request_for
from rayforecast.errors import DataError
from rayforecast.forecasting.accuracy.directory import SeriesDirectory
from rayforecast.forecasting.accuracy.past import Past
from rayforecast.job.compare import CUTOFF, FORECAST
from rayforecast.job.data import DataSpec
from rayforecast.panel.timeline import Timeline
from rayforecast.platform.runtime.workers import Workers
from rayforecast.platform.storage.checksums import with_checksum, without_checksum
from rayforecast.platform.storage.folder import Folder

_UNDATED = -1
"""The origin of a row without a cutoff, which stands at every lag."""
_NUMBERS = ("origin", "series", "period", "day", "made", "piece", "line")
_ROW = np.dtype([*((name, np.int32) for name in _NUMBERS), ("value", np.float64)])
_FAULTS = {
    "empty": "Fill in the keys and the date.",
    "unmatched": "Spell the keys as the sales do.",
    "late": "A cutoff is the last period whose sales were known, so it lies before the date.",
}
Span = tuple[int, int, int]
"""A piece, and the first byte and the length of one shard's rows in its file."""


@dataclass(frozen=True)
class _Sorted:
    spans: dict[int, tuple[int, int]]
    faults: dict[str, tuple[int, str]]
    """For each kind of fault, the number of rows and the first of them."""
    warnings: list[str]


@dataclass(frozen=True)
class Rival:
    name: str
    source: Source
    folder: Folder
    spans: dict[int, list[Span]] = field(default_factory=dict)
    """By shard."""

    @property
    def dated(self) -> bool:
        return CUTOFF in self.source.columns

    def of_shard(self, shard: int) -> RivalShard:
        return RivalShard(self.folder, self.spans.get(shard, []))

    def repeats(self, count: int, piece: int, line: int) -> str:
        place = place_in(self.source.pieces[piece], line)
        more = f", and so {'does' if count == 2 else 'do'} {count - 1:,} more" * (count > 1)
        return (
            f"compare.{self.name}: {place} gives another forecast for the series, date and {CUTOFF} of an "
            f"earlier row{more}. The later row holds. Keep one, or tell them apart by a column {CUTOFF!r}."
        )


def read_rival(
    name: str, location: str, spec: DataSpec, directory: SeriesDirectory, pasts: list[Past], workers: Workers
) -> tuple[Rival, list[str]]:
    """Keeps the rows that `pasts` can be compared with, and warns of faulty ones. Raises `DataError`."""
    rival = Rival(name, _open(location, spec, workers), directory.folder / f"rival-{name.encode().hex()}")
    wanted = [_pairs(origin, past.periods) for past in pasts for origin in (past.origin, _UNDATED)]
    work = partial(_sort_piece, rival, directory, np.unique(np.concatenate([np.empty(0, int), *wanted])))
    spans, warnings, faults = defaultdict(list), [], dict[str, tuple[int, str]]()
    for piece, found in enumerate(workers.tasks(f"Reading {name}", work, range(len(rival.source.pieces)))):
        for shard, span in found.spans.items():
            spans[shard].append((piece, *span))
        for kind, (count, text) in found.faults.items():
            before, first = faults.get(kind, (0, text))
            faults[kind] = before + count, first
        warnings += found.warnings
    for kind, (count, text) in faults.items():
        rest = "It is left out" if count == 1 else f"It and {count - 1:,} more such rows are left out"
        warnings.append(f"{text} {rest}. {_FAULTS[kind]}")
    return replace(rival, spans=dict(spans)), [f"compare.{name}: {text}" for text in dict.fromkeys(warnings)]


def _pairs(origin: np.ndarray | int, period: np.ndarray) -> np.ndarray:
    """One number for each origin and period."""
    return np.asarray(origin, np.int64) * 2**32 + period


def _open(location: str, spec: DataSpec, workers: Workers) -> Source:
    kinds: dict[str, Kind] = {CUTOFF: "date", FORECAST: "number", spec.date: "date"}
    kinds |= dict.fromkeys(spec.keys, "text")
    request = replace(request_for(location, spec), target=None, columns=list(kinds), kinds=kinds)
    source = open_table(location, request, workers)
    if not {spec.date, FORECAST} & set(source.columns):
        # A column for each date, as in a planner's sheet. The layout of the sales' files does not apply.
        form = spec.format.model_copy(update={"header": [], "layout": None})
        source = open_table(location, replace(request, target=FORECAST, format=form), workers)
    keys = [] if spec.format.layout == "single_series" else spec.keys
    if lacking := [column for column in (*keys, spec.date, FORECAST) if column not in source.columns]:
        raise DataError(
            f"{location} has no column {lacking[0]!r}. It has {', '.join(map(repr, source.header[:10]))}. "
            f"Give it {', '.join([*keys, spec.date, FORECAST])}, and {CUTOFF} if that is known."
        )
    return source


def _sort_piece(rival: Rival, directory: SeriesDirectory, wanted: np.ndarray, number: int) -> _Sorted:
    piece = rival.source.pieces[number]
    rows, calendar = rival.source.read(piece), Periods(directory.dataset.timeline, 0, True)
    table, keys = rows.table, [key for key in directory.keys if key in rival.source.columns]
    day, has_day = _days(table[rival.source.request.date])
    made, dated = _days(table[CUTOFF] if rival.dated else pa.nulls(len(table), pa.date32()))
    value = table[FORECAST].to_numpy()
    whole = np.logical_and.reduce([has_day, *(np.asarray(table[key].is_valid()) for key in keys)])
    places = np.zeros((2, len(table)), np.int32)
    if keys and whole.any():
        places[:, whole] = directory.find(table.select(keys).filter(whole))
    period, origin = calendar.of(day), np.where(dated, calendar.of(made) + 1, _UNDATED)
    given, late = ~np.isnan(value), dated & (origin > period)

    def series(row: int) -> str:
        return " and ".join(f"{key} {table[key][row].as_py()!r}" for key in keys)

    def after_the_fact(row: int) -> str:
        dates = np.array([day[row], made[row]], "datetime64[D]")
        return f"the forecast for {dates[0]} has the {CUTOFF} {dates[1]}, so it was made after the fact."

    faults = {
        "empty": _first(rows, given & ~whole, lambda _: "a key or the date is empty."),
        "unmatched": _first(rows, given & (places[0] < 0), lambda row: f"no series has {series(row)}."),
        "late": _first(rows, given & whole & (places[0] >= 0) & late, after_the_fact),
    }
    # A cutoff before the first period must not pass for no cutoff.
    asked = np.isin(_pairs(origin, period), wanted) & ~(dated & (origin < 0))
    kept = np.flatnonzero(given & whole & (places[0] >= 0) & ~late & asked)
    kept, lines = kept[np.argsort(places[0, kept], kind="stable")], np.asarray(rows.numbers)
    stored = np.empty(len(kept), _ROW)
    columns = origin, places[1], period, day, made, np.full(len(table), number), lines, value
    for name, column in zip([*_NUMBERS, "value"], columns, strict=True):
        stored[name] = column[kept]
    spans = _store(rival.folder, number, places[0, kept], stored)
    return _Sorted(spans, {kind: found for kind, found in faults.items() if found}, rows.warnings)


def _days(column: pa.Array | pa.ChunkedArray) -> tuple[np.ndarray, np.ndarray]:
    """Days since 1970, and whether each cell has one."""
    return column.cast(pa.int32()).fill_null(0).to_numpy(), np.asarray(column.is_valid())


def _first(rows: Rows, faulty: np.ndarray, fault: Callable[[int], str]) -> tuple[int, str] | None:
    if not faulty.any():
        return None
    row = int(faulty.argmax())
    return int(faulty.sum()), f"{rows.where(row)}: {fault(row)}"


def _store(folder: Folder, piece: int, shards: np.ndarray, rows: np.ndarray) -> dict[int, tuple[int, int]]:
    if not len(rows):
        return {}
    present, firsts = np.unique(shards, return_index=True)
    parts = [with_checksum(pa.py_buffer(part.tobytes())) for part in np.split(rows, firsts[1:])]
    folder.write_bytes(str(piece), b"".join(parts), durable=False)
    starts = np.cumsum([0, *map(len, parts)]).tolist()
    return {shard: (starts[i], len(parts[i])) for i, shard in enumerate(present.tolist())}


@dataclass(frozen=True)
class RivalShard:
    """Where one shard's rows of a rival are."""

    folder: Folder
    spans: list[Span]

    def read(self, timeline: Timeline) -> RivalForecasts:
        parts = [self.folder.read(str(piece), partial(_read_span, *span)) for piece, *span in self.spans]
        rows = np.concatenate([np.empty(0, _ROW), *parts])
        if not len(rows):
            return RivalForecasts(rows)
        # Of the cutoffs within one period, the last holds.
        rows = rows[np.lexsort([rows[name] for name in ("made", "day", "series", "origin")])]
        last = _ends(rows, "origin", "series", "day")
        clashes = ~last[:-1] & (np.diff(rows["made"]) == 0) & (np.diff(rows["value"]) != 0)
        repeated = rows[1:][clashes][["piece", "line"]]
        first = min(repeated.tolist()) if len(repeated) else (0, 0)
        return RivalForecasts(_by_period(rows[last], timeline), len(repeated), first)


def _read_span(start: int, length: int, file: pa.NativeFile) -> np.ndarray:
    return np.frombuffer(without_checksum(file.read_at(length, start)), _ROW)


def _ends(rows: np.ndarray, *names: str) -> np.ndarray:
    """Whether each row is the last of those that are equal in these fields."""
    return np.append(np.logical_or.reduce([np.diff(rows[name]) != 0 for name in names]), True)


def _by_period(rows: np.ndarray, timeline: Timeline) -> np.ndarray:
    """Days, in a job by week or month, are summed. A period that lacks some of its days is left out."""
    ends = np.flatnonzero(_ends(rows, "origin", "series", "period"))
    if len(ends) == len(rows):
        return rows
    counts, summed = np.diff(ends, prepend=-1), rows[ends]
    summed["value"] = np.add.reduceat(rows["value"], ends - counts + 1)
    weekdays = np.isin((np.arange(7) + 4) % 7, rows["day"] % 7)  # From Monday, which day 4 was.
    spans = timeline.first_days(summed["period"]), timeline.first_days(summed["period"] + 1)
    return summed[counts >= np.busday_count(*spans, weekmask=weekdays.tolist())]


@dataclass(frozen=True)
class RivalForecasts:
    """One shard's, with at most one row for each origin, series and period, in order of origin."""

    rows: np.ndarray
    repeated: int = 0
    """The rows that contradict an earlier one."""
    first_repeat: tuple[int, int] = (0, 0)
    """Its piece and line."""

    def beside(self, past: Past, series: int) -> np.ndarray:
        """[series, steps]: its forecasts of the same periods from the same cutoff, or NaN."""
        found = np.full((series, len(past.periods)), np.nan)
        for origin in (_UNDATED, past.origin):
            own = self.rows[slice(*np.searchsorted(self.rows["origin"], [origin, origin + 1]))]
            own = own[np.isin(own["period"], past.periods)]
            found[own["series"], np.searchsorted(past.periods, own["period"])] = own["value"]
        return found
