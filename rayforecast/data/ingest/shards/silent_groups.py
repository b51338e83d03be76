"""After assembly: find the stores and other groups whose rows have stopped, name them, and mask their zeros.

A group may span shards, so each shard counts its rows by group, and one task adds the counts up.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pyarrow as pa

from rayforecast.data.ingest.findings import counted, naming, some
from rayforecast.data.ingest.scratch import Scratch
from rayforecast.data.ingest.shards.silence import Silence, find_silences, patience, window
from rayforecast.job.data import DataSpec
from rayforecast.panel.dataset import Dataset
from rayforecast.panel.grouping import group_by
from rayforecast.panel.panel import Panel
from rayforecast.platform.runtime.workers import Workers
from rayforecast.platform.storage.folder import Folder
from rayforecast.platform.storage.shards import read_series, read_shard, shard_name, write_panel

MAX_GROUPS = 20_000
"""A column with more values names products or customers, which have no feed of their own."""
_STEADY_PERIODS = 28
_Level = tuple[str, ...]
_Label = tuple[object, ...]


@dataclass(frozen=True)
class _Silent:
    """The groups of one level that are silent."""

    level: _Level
    labels: list[_Label]
    silences: list[Silence]


def _levels(spec: DataSpec, series: pa.Table) -> list[_Level]:
    """The chain, each key and each column of labels, and a store's part of the product tree."""
    named = [*spec.keys, *spec.attributes]
    columns = [
        name for name in named if name in series.column_names and pa.types.is_string(series[name].type)
    ]
    crossed = tuple(
        name for name in dict.fromkeys([*spec.keys[:-1], *spec.categories[:1]]) if name in columns
    )
    return [(), *((name,) for name in columns), *[crossed] * (len(crossed) > 1)]


def _names_products(spec: DataSpec, level: _Level) -> bool:
    return bool(level) and (
        level[-1] == spec.brand or (level[-1] == spec.keys[-1] and level[-1] not in spec.group)
    )


def count_rows(spec: DataSpec, scratch: Scratch, panel: Panel, seen: np.ndarray, shard: int) -> None:
    """For each level, store the three counts that `find_silences` takes. `seen` is bool [N, T]."""
    length = panel.timeline.length
    recent = slice(max(length - window(panel.timeline.frequency), 0), length)
    due = (np.arange(length)[recent] >= seen.argmax(axis=1)[:, None]) & panel.sellable(recent)
    for aside in (panel.stocked_out, panel.excluded):
        due &= aside is None or np.isnan(aside[:, recent])
    has_row = seen[:, recent] & due
    rates = has_row.sum(axis=1) / (due.sum(axis=1) + 1)
    parts = ((has_row, np.ones(len(rates))), (due, rates), (due, -np.log1p(-rates)))
    for number, level in enumerate(_levels(spec, panel.series)):
        groups = group_by(panel.series, level)
        counts = np.stack([groups.weighted_sum(*part) for part in parts], axis=1, dtype=np.float32)
        column = pa.FixedSizeListArray.from_arrays(counts.ravel(), counts[0].size)
        scratch.write(f"presence/{number}-{shard}", groups.labels.append_column("\0counts", column))


def _added(scratch: Scratch, number: int, level: _Level, shards: range) -> dict[_Label, np.ndarray]:
    """Each group's counts, [3, W]; none if there are too many groups."""
    sums: dict[_Label, np.ndarray] = {}
    for shard in shards:
        table = scratch.read(f"presence/{number}-{shard}")
        counts = table["\0counts"].chunk(0).values.to_numpy().reshape(len(table), 3, -1)
        labels = zip(*(table[name].to_pylist() for name in level), strict=True) if level else [()]
        for label, own in zip(labels, counts, strict=True):
            sums[label] = sums.get(label, 0) + own
        if len(sums) > MAX_GROUPS:
            return {}
    return sums


def _find(spec: DataSpec, scratch: Scratch, dataset: Dataset) -> tuple[list[_Silent], np.ndarray]:
    """Also gives bool [W]: the periods in which the job itself says that most could not sell."""
    found, named = [], set[tuple[str, object]]()
    for number, level in enumerate(_levels(spec, read_series(dataset, 0))):
        sums = _added(scratch, number, level, dataset.shards)
        if level and len(sums) < 2:
            continue
        labels, (rows, expected, surprise) = list(sums), np.stack(list(sums.values()), axis=1)
        if not level:
            silences, idle = find_silences(rows, expected, surprise, dataset.timeline.frequency)
            busy = rows[0] / np.maximum(expected[0], 1)
            trading, shut = ~idle[0], expected[0] <= np.maximum.accumulate(expected[0]) / 2
        else:
            # When the whole chain has few rows or none, that says little of any one group.
            surprise *= np.minimum(busy, 1)
            silences, _ = find_silences(
                rows, expected * trading, surprise, dataset.timeline.frequency, _names_products(spec, level)
            )
        if len(level) > 1:
            silences = [s for s in silences if named.isdisjoint(zip(level, labels[s.group], strict=True))]
        if silences:
            found.append(_Silent(level, [labels[each.group] for each in silences], silences))
            named |= {pair for label in found[-1].labels for pair in zip(level, label, strict=True)}
    return found, shut


def _mask(dataset: Dataset, found: list[_Silent], offset: int, shard: int) -> int:
    """Make the zeros of the silent groups unknown, and count them."""
    series, cells = read_series(dataset, shard), []
    for each in found:
        groups = group_by(series, each.level)
        places = {
            tuple(row[name] for name in each.level): n for n, row in enumerate(groups.labels.to_pylist())
        }
        for label, silence in zip(each.labels, each.silences, strict=True):
            if label in places and not silence.closed:
                cells.append(np.ix_(np.flatnonzero(groups.of == places[label]), offset + silence.periods))
    if not cells:
        return 0
    panel = read_shard(dataset, shard)
    silent = np.zeros(panel.sales.shape, bool)
    for chosen in cells:
        silent[chosen] = True
    silent &= panel.sales == 0
    masked = replace(panel, sales=np.where(silent, np.float32(np.nan), panel.sales))
    write_panel(Folder(dataset.folder), shard_name(shard), masked)
    return int(silent.sum())


def _warnings(spec: DataSpec, dataset: Dataset, found: _Silent, offset: int) -> list[str]:
    timeline, examples = dataset.timeline, {False: list[str](), True: list[str]()}
    pairs = sorted(zip(found.labels, found.silences, strict=True), key=lambda pair: -pair[1].periods[-1])
    for label, silence in pairs:
        first, last = timeline.dates(offset + silence.periods[[0, -1]])
        who = naming(dict(zip(found.level, label, strict=True))) or "all series"
        examples[silence.closed].append(
            f"{who} " + (f"on {last}" if first == last else f"from {first} to {last}")
        )
    limit = counted(patience(timeline.frequency, _names_products(spec, found.level)), timeline.frequency.noun)
    outcomes = {
        False: f"For up to {limit}, such periods count as unknown, not as zero. Look for a late file or a "
        "feed that has stopped.",
        True: f"After {limit}, that is taken for the end of sales, and counts as {spec.missing}.",
    }
    return [
        f"{spec.sales} lacks the usual rows of {some(texts, len(texts))}. {outcomes[closed]} "
        "Declare a closure in data.open, and an end in data.assortment."
        for closed, texts in examples.items()
        if texts
    ]


def _incomplete(spec: DataSpec, dataset: Dataset) -> list[str]:
    """Where every series has had a row in every period, even one that lacks it shows a file cut short."""
    frequency = dataset.timeline.frequency
    *earlier, last = (dataset.selling_series or dataset.period_series)[-_STEADY_PERIODS - 1 :]
    if len(earlier) < _STEADY_PERIODS or len(set(earlier) - {0}) != 1 or not 0 < last < max(earlier):
        return []
    return [
        f"{spec.sales} lacks the usual rows on {dataset.timeline.cutoff}: {last:,} series have one, where "
        f"{max(earlier):,} had in each {frequency.noun} before. Look for a file that was cut short."
    ]


def without_silences(spec: DataSpec, scratch: Scratch, dataset: Dataset, workers: Workers) -> Dataset:
    """Rewrites the shards that have silent groups. The dataset gains warnings that name them."""
    found, shut = workers.call("Looking for silent groups", partial(_find, spec, scratch, dataset))
    offset, counts, stray = dataset.timeline.length - len(shut), dict(dataset.counts), dataset.stray_end
    if stray:
        dates = dataset.timeline.dates(offset + np.arange(len(shut)))
        gap = shut[dates > np.datetime64(stray.sound)]
        stray = None if len(gap) and gap.mean() > 0.5 else stray
    if found:
        masked = sum(
            workers.tasks("Masking silences", partial(_mask, dataset, found, offset), dataset.shards)
        )
        for name, sign in (("observed_periods", -1), ("zero_periods", -1), ("unknown_periods", 1)):
            counts[name] += sign * masked
    warnings = [stray.text] if stray else []
    warnings += [text for each in found for text in _warnings(spec, dataset, each, offset)]
    warnings = warnings or _incomplete(spec, dataset)
    starts = [offset + int(s.periods[0]) for each in found for s in each.silences if not s.closed]
    figures = {"counts": counts, "stray_end": stray, "silent_from": min(starts, default=None)}
    return dataset.model_copy(update=figures | {"warnings": warnings})
