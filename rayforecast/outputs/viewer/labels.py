"""The keys and attributes of all of a run's series, held as codes, for searching and grouping."""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rayforecast.errors import JobError
from rayforecast.outputs.results import part_files
from rayforecast.outputs.viewer.parts import PartFiles, read_ahead
from rayforecast.planning import history
from rayforecast.platform.storage.checksums import open_parquet
from rayforecast.platform.storage.folder import Folder

Selection = tuple[tuple[str, str | None], ...]
"""The value that each of some columns must have. Empty: all series."""
LISTED = 100
_LISTED_VALUES = 5
_MOST_WORDS = 12
_Term = tuple[str | None, str]
"""Folded text to look for, in one column or in any."""


def folded(texts: pa.Array) -> pa.Array:
    """Without case and accents, so that `muller` finds Müller."""
    plain = pc.replace_substring_regex(pc.utf8_normalize(pc.utf8_lower(texts), "NFKD"), r"\p{Mn}", "")
    return pc.replace_substring(plain, "ß", "ss")


@dataclass(frozen=True)
class LabelColumn:
    values: pa.Array
    """The distinct texts, with a null if some series have none."""
    codes: np.ndarray

    @classmethod
    def of(cls, pieces: list[pa.DictionaryArray]) -> LabelColumn:
        whole = pa.chunked_array(pieces).unify_dictionaries().combine_chunks()
        values = pa.concat_arrays([whole.dictionary, pa.nulls(min(whole.null_count, 1), pa.string())])
        return cls(values, whole.indices.fill_null(len(values) - 1).to_numpy())

    @cached_property
    def _folded(self) -> pa.Array:
        return folded(self.values).fill_null("")

    @cached_property
    def numbers(self) -> np.ndarray | None:
        """The distinct values, if all are numbers."""
        try:
            return self.values.cast(pa.float64()).to_numpy(zero_copy_only=False)
        except pa.ArrowInvalid:
            return None

    def matches(self, word: str, is_key: bool) -> np.ndarray:
        """For each distinct value: 2 if it is the folded `word`, 1 if it holds it, and otherwise 0.

        A key is a name, even in digits. Any other number matches only whole, as stored or as shown.
        """
        equals = np.asarray(pc.equal(self._folded, word))
        if is_key or self.numbers is None:
            return np.asarray(pc.match_substring(self._folded, word)).astype(np.int8) + equals
        with suppress(ValueError):
            shown = (self.numbers % 1 != 0) & np.isclose(self.numbers, float(word), 5e-6, 0)
            equals = equals | shown
        return np.int8(2) * equals

    def has(self, value: str | None) -> np.ndarray:
        return self.codes == pc.index_in(pa.scalar(value, pa.string()), self.values).as_py()

    def text(self, series: int) -> str | None:
        return self.values[int(self.codes[series])].as_py()


class SeriesLabels:
    def __init__(self, run: Folder, keys: list[str], horizon: int, has_history: bool) -> None:
        """Without a stored history, as in older runs, only the keys are known."""
        folder = run / (history.FOLDER if has_history else "forecasts")
        reader = _from_history if has_history else partial(_from_forecasts, keys, horizon)
        names = part_files(folder)
        if not names:
            raise FileNotFoundError(f"{folder.uri} is empty")
        labels, totals = zip(*read_ahead(lambda name: folder.read(name, reader), names), strict=True)
        self.keys, self.forecast = keys, np.concatenate(totals)
        self.files = PartFiles(names, np.cumsum([0, *map(len, totals)]))
        self.columns = {name: LabelColumn.of([part[name] for part in labels]) for name in labels[0]}

    def _column(self, name: str) -> LabelColumn:
        if name not in self.columns:
            raise JobError(f"{name!r} is not a key or an attribute. The run has {', '.join(self.columns)}.")
        return self.columns[name]

    def select(self, selection: Selection) -> np.ndarray:
        """The positions of the series, in order."""
        chosen = np.ones(len(self.forecast), bool)
        for name, value in selection:
            chosen &= self._column(name).has(value)
        return np.flatnonzero(chosen)

    def naming(self, series: int) -> Selection:
        return tuple((key, self.columns[key].text(series)) for key in self.keys)

    def identities(self, keys: pa.Table) -> np.ndarray:
        """[keys, rows]: the code of each key of a table's rows; -1 where it is null."""
        texts = (keys[key].cast(pa.string()) for key in self.keys)
        found = [
            pc.index_in(each, self.columns[key].values, skip_nulls=True)
            for key, each in zip(self.keys, texts, strict=True)
        ]
        return np.array([each.fill_null(-1).to_numpy() for each in found], np.int64)

    def meets(self, identities: np.ndarray, series: np.ndarray) -> np.ndarray:
        """bool [rows]: whether any of `series` has each row's keys. A null key is any value."""
        found = np.zeros(identities.shape[1], bool)
        for given in np.unique(identities >= 0, axis=1).T:
            rows = ((identities >= 0) == given[:, None]).all(axis=0)
            theirs, ours = np.zeros(rows.sum(), np.int64), np.zeros(len(series), np.int64)
            for place in np.flatnonzero(given):
                column = self.columns[self.keys[place]]
                theirs = theirs * len(column.values) + identities[place, rows]
                ours = ours * len(column.values) + column.codes[series]
            found[rows] = np.isin(theirs, ours)
        return found

    def listing(self, selection: Selection, by: str | None, search: str) -> dict[str, Any]:
        """The largest groups of the selection by a column, or its series; or what a search of all finds."""
        if search.strip():
            return self._search(folded(pa.array([search.strip()]))[0].as_py())
        series = self.select(selection)
        if by is None:
            return {"count": len(series), "entries": self._series(series, np.zeros(len(series), np.int8))}
        count, entries = self._groups(series, by, np.ones(len(self._column(by).values), np.int8), LISTED)
        return {"count": count, "entries": entries}

    def _search(self, search: str) -> dict[str, Any]:
        """A page's title, such as `store 12 · item 7`, names its columns. Other text may be in any."""
        names = dict(zip(folded(pa.array(list(self.columns))).to_pylist(), self.columns, strict=True))
        named = "|".join(map(re.escape, sorted(names, key=len, reverse=True)))
        before, *parts = re.split(rf"(?:^|[\s·,]+)({named}) ", search)
        terms: list[_Term] = [(None, word) for word in before.split() if word != "·"]
        terms += [(names[name], text.strip()) for name, text in zip(parts[::2], parts[1::2], strict=True)]
        if (
            parts
            and (found := self._matching(terms, terms[0] if len(terms) == 1 else (None, search)))["count"]
        ):
            return found
        return self._matching([(None, word) for word in search.split() if word != "·"], (None, search))

    def _matches(self, term: _Term) -> Iterator[tuple[str, np.ndarray]]:
        for name in self.columns if term[0] is None else [term[0]]:
            if (found := self.columns[name].matches(term[1], name in self.keys)).any():
                yield name, found

    def _matching(self, terms: list[_Term], whole: _Term) -> dict[str, Any]:
        """Values that hold the `whole` text, then series that have each term. Exact matches come first."""
        series = np.arange(len(self.forecast))
        groups = [
            entry
            for name, found in self._matches(whole)
            if [name] != self.keys
            for entry in self._groups(series, name, found, _LISTED_VALUES)[1]
        ]
        groups.sort(key=lambda entry: (-entry["match"], -entry["forecast"]))
        exact = np.zeros(len(series), np.int8)
        for term in terms[:_MOST_WORDS]:
            best, in_key = np.zeros((2, len(series)), np.int8)
            for name, of_values in self._matches(term):
                found = of_values[self.columns[name].codes[series]]
                best = np.maximum(best, found)
                in_key += (found == 2) & (name in self.keys)
            series, exact = series[best > 0], (exact + best + (in_key > 0))[best > 0]
        groups = groups[: 2 * _LISTED_VALUES]
        return {"count": len(groups) + len(series), "entries": groups + self._series(series, exact)}

    def _series(self, series: np.ndarray, rank: np.ndarray) -> list[dict[str, Any]]:
        best = series[_highest(rank, self.forecast[series], LISTED)]
        return [{"where": self.naming(i), "forecast": float(self.forecast[i]), "series": 1} for i in best]

    def _groups(
        self, series: np.ndarray, name: str, match: np.ndarray, most: int
    ) -> tuple[int, list[dict[str, Any]]]:
        """How many of a column's values `match`, and the best of them."""
        column = self.columns[name]
        codes = column.codes[series]
        counts = np.bincount(codes, minlength=len(match))
        sums = np.bincount(codes, self.forecast[series], len(match))
        found = np.flatnonzero((counts > 0) & (match > 0))
        return len(found), [
            {
                "where": [(name, column.values[int(code)].as_py())],
                "forecast": float(sums[code]),
                "series": int(counts[code]),
                "match": int(match[code]),
            }
            for code in found[_highest(match[found], sums[found], most)]
        ]


def _highest(rank: np.ndarray, size: np.ndarray, most: int) -> np.ndarray:
    """The positions of the first few by rank, and then by size."""
    score = -(rank + size / (2.0 * size.max(initial=1)))
    best = np.sort(np.argpartition(score, most)[:most]) if len(score) > most else np.arange(len(score))
    return best[np.argsort(score[best], kind="stable")]


def _coded(column: pa.ChunkedArray) -> pa.DictionaryArray:
    return column.combine_chunks().cast(pa.string()).dictionary_encode()


def _from_history(source: pa.NativeFile) -> tuple[dict[str, pa.DictionaryArray], np.ndarray]:
    file = open_parquet(source)
    names = [name for name in file.schema_arrow.names if name.startswith(history.LABEL)]
    table = file.read([*names, history.FORECAST])
    labels = {name.removeprefix(history.LABEL): _coded(table[name]) for name in names}
    return labels, table[history.FORECAST].to_numpy()


def _from_forecasts(
    keys: list[str], horizon: int, source: pa.NativeFile
) -> tuple[dict[str, pa.DictionaryArray], np.ndarray]:
    table = open_parquet(source).read([*keys, "mean"])
    labels = {key: _coded(table[key].take(np.arange(0, len(table), horizon))) for key in keys}
    return labels, table["mean"].to_numpy().reshape(-1, horizon).sum(axis=1)
