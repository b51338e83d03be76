"""Numbers as people write them: decimal commas, thousands separators, currency signs."""

from __future__ import annotations

import re
import unicodedata
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rayforecast.data.readers.parts import CellColumn, CellExample, Request
from rayforecast.errors import DataError

# What programs write for no value. What people write, such as `n/a` or `-`, may as well mean zero.
_NOTHING = {"", "NA", "NaN", "nan", "NULL", "null", "\\N"}
_TRUTHS = {"true": 1.0, "yes": 1.0, "wahr": 1.0, "vrai": 1.0}
_TRUTHS |= {"false": 0.0, "no": 0.0, "falsch": 0.0, "faux": 0.0}
_CURRENCY = re.compile(
    r"(?:US|AU|NZ|CA|HK|[RACS])?\$|[¢-¥\u20a0-\u20c0฿元円]|zł|Kč|\bkr\b\.?"
    r"|(?<![A-Za-z])(?:USD|EUR|GBP|CHF|JPY|CNY|INR|CAD|AUD|NZD|SEK|NOK|DKK|PLN|CZK|BRL|MXN|ZAR)(?![A-Za-z])"
)
_SHAPES = {
    mark: re.compile(
        rf"(?:\d*|[1-9]\d{{0,2}}([{group} '\u2019])(?:\d{{3}}\1)*\d{{3}}"
        rf"|[1-9]\d?(?:[{group}]\d\d)+[{group}]\d{{3}})"
        rf"(?:[{mark}]\d*)?(?:[eE][-+]?\d+)?",
        re.ASCII,
    )
    for mark, group in (".,", ",.")
}
# Arrow reads these in bulk, and Python the rest.
_WHOLE = r"^-?(0|[1-9]\d*)$"
_POINTED = r"^-?(0\.\d+|[1-9]\d{3,}\.\d+|[1-9]\d*\.(\d\d?|\d{4,}))$"
_STORED = r"^-?\d+\.\d+e0$"
_ENOUGH = 100
"""Distinct values kept as clues."""


def read_number(text: str) -> tuple[float | None, float | None]:
    """The value with a decimal point, and with a decimal comma; None where it is no number."""
    text = unicodedata.normalize("NFKC", text).replace("\u2212", "-").replace("\u2013", "-")
    text, sign, divisor = _CURRENCY.sub("", text, count=1).strip().lstrip("'"), 1, 1
    if text.endswith("%"):
        text, divisor = text[:-1].strip(), 100
    if found := re.fullmatch(r"\((.*)\)|-(.*)|(.*\d)-", text):
        text, sign = next(group for group in found.groups() if group is not None).strip(), -1
    else:
        text = text.removeprefix("+")
    if not re.match(r"[.,]?\d", text):
        return None, None

    def value(mark: str) -> float | None:
        if not _SHAPES[mark].fullmatch(text):
            return None
        return sign * float(re.sub(rf"[^\deE+\-{mark}]", "", text).replace(",", ".")) / divisor

    return value("."), value(",")


@dataclass(frozen=True)
class _DistinctTexts:
    """A column's distinct texts. Values are NaN where a text is no number."""

    by_mark: dict[str, np.ndarray]
    empty: np.ndarray
    truths: np.ndarray

    def only(self, mark: str) -> np.ndarray:
        return ~np.isnan(self.by_mark[mark]) & np.isnan(self.by_mark["," if mark == "." else "."])

    @property
    def doubtful(self) -> np.ndarray:
        point, comma = self.by_mark["."], self.by_mark[","]
        return (point != comma) & ~np.isnan(point) & ~np.isnan(comma)

    @property
    def numeric(self) -> np.ndarray:
        return ~np.isnan(self.by_mark["."]) | ~np.isnan(self.by_mark[","])


def _matching(texts: pa.Array, pattern: str) -> np.ndarray:
    return pc.match_substring_regex(texts, pattern).to_numpy(zero_copy_only=False)


def _entries(column: CellColumn, request: Request) -> _DistinctTexts:
    texts = pc.utf8_trim_whitespace(column.values.dictionary)
    nothing = pa.array([*_NOTHING, *request.format.empty], pa.string())
    empty = pc.is_in(texts, nothing).to_numpy(zero_copy_only=False)
    point, comma, truths = np.full((3, len(texts)), np.nan)
    either = _matching(texts, f"{_WHOLE}|{_STORED}") & ~empty
    bulk = (either | _matching(texts, _POINTED)) & ~empty
    point[bulk] = texts.filter(bulk).cast(pa.float64()).to_numpy()
    comma[either] = point[either]
    rest = np.flatnonzero(~bulk & ~empty)
    for entry, text in zip(rest, texts.take(rest).to_pylist(), strict=True):
        point[entry], comma[entry] = read_number(text)
        if column.name != request.target:
            truths[entry] = _TRUTHS.get(text.lower(), np.nan)
    return _DistinctTexts({".": point, ",": comma}, empty, truths)


@dataclass
class NumberClues:
    marks: set[str] = field(default_factory=set)
    """The decimal marks that some value proves."""
    doubtful: bool = False
    numbers: set[str] = field(default_factory=set)
    """Some distinct values that are numbers."""
    truths: set[str] = field(default_factory=set)
    words: set[str] = field(default_factory=set)
    coded: bool = False
    """Whether it has codes such as 007."""
    word: CellExample | None = None

    def add(self, other: NumberClues) -> None:
        self.marks |= other.marks
        self.doubtful |= other.doubtful
        self.coded |= other.coded
        self.truths |= other.truths
        self.word = self.word or other.word
        self.numbers = set(sorted(self.numbers | other.numbers)[:_ENOUGH])
        self.words = set(sorted(self.words | other.words)[:_ENOUGH])

    @property
    def holds_labels(self) -> bool:
        """A few words among numbers are faults to report, and do not turn the numbers into labels."""
        if not self.numbers and len(self.truths) < 2:
            return bool(self.words)
        return (
            self.coded or len(self.words) > len(self.numbers) + len(self.truths) or len(self.words) >= _ENOUGH
        )


def number_clues(column: CellColumn, request: Request) -> NumberClues:
    if not column.is_text:
        return NumberClues()
    entries, texts = _entries(column, request), column.values.dictionary
    truths = ~np.isnan(entries.truths)
    words = ~entries.numeric & ~entries.empty & ~truths
    numbers, truth_texts, word_texts = (
        set(texts.filter(mask)[:_ENOUGH].to_pylist()) for mask in (entries.numeric, truths, words)
    )
    return NumberClues(
        marks={mark for mark in ".," if entries.only(mark).any()},
        doubtful=bool(_doubts(column, entries).any()),
        numbers=numbers,
        truths=truth_texts,
        words=word_texts,
        coded=bool(_matching(texts, r"^0\d+$").any()),
        word=column.example(int(words.argmax())) if words.any() else None,
    )


def _doubts(column: CellColumn, entries: _DistinctTexts) -> np.ndarray:
    """Where commas separate the cells, or a program wrote the file, a lone point is a decimal point."""
    part = column.piece.part
    if part.form == "parquet" or (part.form == "text" and part.dialect.delimiter == ","):
        return entries.doubtful & _matching(column.values.dictionary, ",")
    return entries.doubtful


def to_numbers(column: CellColumn, request: Request) -> pa.Array:
    if not column.is_text:
        try:
            return column.values.cast(pa.float64(), safe=False)
        except pa.ArrowNotImplementedError:
            raise DataError(
                f"{column.piece.part.address}: {column.name!r} holds {column.values.type}, not numbers."
            ) from None
    entries = _entries(column, request)
    mark = _mark(column, entries, request)
    values = np.where(np.isnan(entries.truths), entries.by_mark[mark], entries.truths)
    if len(bad := np.flatnonzero(np.isnan(values) & ~entries.empty)):
        entry = int(bad[0])
        if entries.numeric[entry]:
            complaint = f"but the column's decimal mark is {mark!r}. Correct it, or set data.format.decimal."
        else:
            complaint = (
                "which is not a number. Correct it, or list it in data.format.empty if it means no value."
            )
            if column.headings is not None and column.piece.part.across != request.date:
                complaint += " If the column is not a series, list it in data.format.ignore."
            elif column.name not in request.kinds:
                complaint += " If the column holds labels, list the column in data.format.labels."
        raise column.refusal(entry, complaint)
    return pa.array(values, mask=entries.empty).take(column.values.indices)


def _mark(column: CellColumn, entries: _DistinctTexts, request: Request) -> str:
    stated, suggested = request.format.decimal, column.piece.decimals.get(column.name)
    proofs = {mark: int(entries.only(mark).sum()) for mark in ".,"}
    proven = [mark for mark, count in proofs.items() if count]
    overruled = stated and request.target and entries.doubtful.any()
    if len(proven) == 1 and not overruled:
        return proven[0]
    commonest = max(proven, key=proofs.__getitem__) if proven else suggested
    if mark := stated or commonest:
        return mark
    if (doubts := _doubts(column, entries)).any():
        entry = int(doubts.argmax())
        point, comma = (entries.by_mark[mark][entry] for mark in ".,")
        remedy = f'Set data.format.decimal to "." for {point:g}, or to "," for {comma:g}.'
        raise column.refusal(entry, f"and nothing shows which mark is the decimal one. {remedy}")
    return "."
