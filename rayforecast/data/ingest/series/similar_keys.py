"""Keys that differ only by case, spaces, Unicode form or width: a warning, or with a job key, one series."""

from __future__ import annotations

from collections import Counter

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rayforecast.data.ingest.codes import codes, compact, distinct, encoded
from rayforecast.data.ingest.findings import EXAMPLES, Findings, quoted, some
from rayforecast.data.ingest.scratch import SOLD_ROWS, Scratch


def plain_keys(values: pa.Array, unicode: bool = True) -> pa.Array:
    """What similar keys have in common. Invisible characters count as spaces."""
    if unicode and not pc.all(pc.string_is_ascii(values)).as_py():
        values = pc.replace_substring_regex(pc.utf8_normalize(values, "NFKD"), r"\p{Cf}", "")
    return pc.utf8_lower(pc.replace_substring_regex(values, r"[\s\p{Z}]+", ""))


def _warn_of_punctuation(values: pa.Array, key: str, findings: Findings) -> None:
    marked = values.filter(pc.match_substring_regex(values, r"[.,;:]$"))
    twins = marked.filter(pc.is_in(pc.utf8_rtrim(marked, ".,;:"), values)) if len(marked) else marked
    if len(twins):
        findings.warnings.append(
            f"{key!r} has {quoted(sorted(twins.to_pylist())[:EXAMPLES])}, and the same without the last "
            "mark. They are separate series; spell them alike to merge them."
        )


def warn_of_similar(values: pa.Array, key: str, findings: Findings) -> None:
    _warn_of_punctuation(values, key, findings)
    group, _ = distinct([plain_keys(values)], len(values))
    alike = np.flatnonzero(np.bincount(group)[group] > 1)
    if len(alike):
        example = sorted(values.take(alike[group[alike] == group[alike[0]]]).to_pylist())[:EXAMPLES]
        simply = len(plain_keys(values.take(alike), unicode=False).unique()) == len(np.unique(group[alike]))
        cause = "case or spaces" if simply else "Unicode form, width, case or spaces"
        escaped = "" if simply else f" (in escapes, {', '.join(map(ascii, example))})"
        findings.warnings.append(
            f"{len(alike):,} values of {key!r} differ only by {cause}, such as {quoted(example)}{escaped}. "
            "They are separate series; spell them alike, or set data.merge_similar_keys, to merge them."
        )


class Spellings:
    """Gives similar keys one spelling: the one on most rows of sales, or else the first to be met."""

    def __init__(self, keys: list[str], scratch: Scratch, sales: list[str], findings: Findings) -> None:
        rows: dict[str, Counter[str]] = {key: Counter() for key in keys}
        for ids in (scratch.read(f"ids/{name}") for name in sales):
            for key in keys:
                column = compact(ids[key])
                counts = np.bincount(codes(column), ids[SOLD_ROWS].to_numpy()).astype(int)
                rows[key].update(dict(zip(column.dictionary.to_pylist(), counts.tolist(), strict=True)))
        self.chosen: dict[str, dict[str, str]] = {key: {} for key in keys}
        for key, counter in rows.items():
            texts = [text for _, text in sorted((-count, text) for text, count in counter.items())]
            both = zip(texts, self._spell(key, texts), strict=True)
            if merged := [f"{text!r} into {kept!r}" for text, kept in both if text != kept]:
                findings.facts.append(("Merged", f"{key}: {some(merged, len(merged))}"))

    def _spell(self, key: str, texts: list[str]) -> list[str]:
        plain = plain_keys(pa.array(texts, pa.string())).to_pylist()
        return [self.chosen[key].setdefault(common, text) for common, text in zip(plain, texts, strict=True)]

    def applied(self, table: pa.Table, also: dict[str, str] | None = None) -> pa.Table:
        """`also` has further columns that hold the values of a key."""
        for name, key in ({key: key for key in self.chosen} | (also or {})).items():
            if name in table.column_names:
                column = encoded(table[name])
                texts = pa.array(self._spell(key, column.dictionary.to_pylist()), pa.string())
                spelt = texts.dictionary_encode().take(column.indices)
                table = table.set_column(table.column_names.index(name), name, spelt)
        return table
