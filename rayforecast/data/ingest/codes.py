"""Grouping, sorting and matching rows by integer codes, so that no step handles a string for each row."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

Column: TypeAlias = pa.Array | pa.ChunkedArray
_MIXER = np.uint64(0x9E3779B97F4A7C15)


def encoded(column: Column) -> pa.DictionaryArray:
    """The column as one array with one dictionary."""
    if not pa.types.is_dictionary(column.type):
        column = column.dictionary_encode()
    if isinstance(column, pa.Array):
        return column
    return column.chunk(0) if column.num_chunks == 1 else column.unify_dictionaries().combine_chunks()


def as_text(column: Column) -> pa.DictionaryArray:
    """Labels of any column: the number 7 becomes '7', so it joins the text of another table."""
    array = encoded(column)
    return pa.DictionaryArray.from_arrays(array.indices, array.dictionary.cast(pa.string()), safe=False)


def codes(array: pa.DictionaryArray) -> np.ndarray:
    """Each row's position in the dictionary; -1 where it is null."""
    return (array.indices.fill_null(-1) if array.null_count else array.indices).to_numpy()


def ranks(column: Column) -> np.ndarray:
    """Integers that sort as the column's values do; -1 where it is null."""
    array = encoded(column)
    order = pc.rank(array.dictionary, tiebreaker="dense").to_numpy().astype(np.int32)
    return np.append(order, np.int32(-1))[codes(array)]


def key_hashes(rows: pa.Table, keys: Sequence[str]) -> np.ndarray:
    """int64, of the keys as text: the number 7 in one table has the hash of '7' in another."""
    from pandas.util import hash_array  # Slow to import.

    mixed = np.zeros(len(rows), np.uint64)
    for column in (as_text(rows[key]) for key in keys):
        own = hash_array(column.dictionary.to_numpy(zero_copy_only=False), categorize=False)
        mixed = (mixed ^ own[codes(column)]) * _MIXER
    return mixed.view(np.int64)


def compact(column: Column) -> pa.DictionaryArray:
    """The column without the dictionary entries that no row uses."""
    array = encoded(column)
    used = array.indices.dictionary_encode()
    return pa.DictionaryArray.from_arrays(used.indices, array.dictionary.take(used.dictionary), safe=False)


def distinct(columns: Sequence[Column], rows: int) -> tuple[np.ndarray, np.ndarray]:
    """Each row's group, numbered in order of appearance, and each group's first row. Nulls are equal."""
    return _distinct_codes([(codes(array), len(array.dictionary)) for array in map(encoded, columns)], rows)


def _distinct_codes(columns: list[tuple[np.ndarray, int]], rows: int) -> tuple[np.ndarray, np.ndarray]:
    """Each column is its codes, from -1, and the length of its dictionary."""
    combined, size = np.zeros(rows, np.int64), 1
    for column, entries in columns:
        radix = entries + 1
        if size * radix >= 2**62:
            combined, size = _renumber(combined)
        combined *= radix
        combined += column + 1
        size *= radix
    if size > 4 * rows:
        combined, size = _renumber(combined)
    first = np.full(size, rows, np.int64)
    np.minimum.at(first, combined, np.arange(rows))
    firsts = np.sort(first[first < rows])
    group = np.empty(size, np.int32)
    group[combined[firsts]] = np.arange(len(firsts), dtype=np.int32)
    return group[combined], firsts


def _renumber(values: np.ndarray) -> tuple[np.ndarray, int]:
    array = pa.array(values).dictionary_encode()
    return array.indices.to_numpy().astype(np.int64), len(array.dictionary)


def groups(table: pa.Table, names: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
    return distinct([table[name] for name in names], len(table))


def extreme(pick: np.ufunc, values: np.ndarray, group: np.ndarray, firsts: np.ndarray) -> np.ndarray:
    """Each group's least value, with `np.minimum`, or its greatest."""
    found = values[firsts]
    pick.at(found, group, values)
    return found


def match(rows: pa.Table, among: pa.Table, on: Sequence[str]) -> np.ndarray:
    """For each of `rows`, a row of `among` that equals it on those columns, or -1. Null equals nothing."""
    if not on:
        return np.full(len(rows), 0 if len(among) else -1, np.int32)
    # Every piece is matched against all series, so those that it cannot hold are set aside at little cost.
    sides, candidates = [], np.ones(len(among), bool)
    for name in on:
        mine, theirs = as_text(rows[name]), as_text(among[name])
        places = pc.index_in(theirs.dictionary, mine.dictionary).fill_null(-1).to_numpy()
        translated = np.append(places, np.int32(-1))[codes(theirs)]
        candidates &= translated >= 0
        sides.append((translated, mine))
    kept = np.flatnonzero(candidates)
    both = [(np.concatenate([theirs[kept], codes(mine)]), len(mine.dictionary)) for theirs, mine in sides]
    group, firsts = _distinct_codes(both, len(kept) + len(rows))
    return np.append(kept, -1).astype(np.int32)[np.minimum(firsts, len(kept))][group[len(kept) :]]


def pairs(rows: pa.Table, among: pa.Table, on: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
    """Every row of `rows`, ascending, with every row of `among` that equals it on those columns."""
    group, firsts = groups(among, on)
    found = match(rows, among.select(on).take(firsts), on)
    sizes = np.append(np.bincount(group, minlength=len(firsts)), 0)
    mine, steps = repeated(sizes[found])
    return mine, np.argsort(group, kind="stable")[(np.cumsum(sizes) - sizes)[found[mine]] + steps]


def repeated(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each position `counts[i]` times, and the number of each copy from 0."""
    rows = np.repeat(np.arange(len(counts)), counts)
    return rows, np.arange(len(rows)) - (np.cumsum(counts) - counts)[rows]


def concatenate(tables: Sequence[pa.Table]) -> pa.Table:
    return pa.concat_tables(tables).unify_dictionaries().combine_chunks()


def take(column: Column, rows: np.ndarray) -> Column:
    """The column at `rows`, and null at -1."""
    return column.take(pa.array(rows, mask=rows < 0))


def row_at(table: pa.Table, row: int, names: Sequence[str]) -> dict[str, object]:
    return {name: table[name][int(row)].as_py() for name in names}
