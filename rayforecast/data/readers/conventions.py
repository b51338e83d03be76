"""What is decided for a whole column, from the clues of all its files."""

from __future__ import annotations

import re

from rayforecast.data.readers.numbers import NumberClues
from rayforecast.data.readers.parquet import TEXT_TYPES
from rayforecast.data.readers.parts import Kind, Part, Request
from rayforecast.data.readers.survey import FormatClues, PartSurvey


def pooled(surveys: list[PartSurvey]) -> FormatClues:
    clues = FormatClues()
    for survey in surveys:
        clues.add(survey.clues)
    return clues


def needs_all_rows(surveys: list[PartSurvey], request: Request) -> bool:
    """Whether the start of each file leaves the order of dates, a decimal mark or a column's kind open."""
    clues = pooled(surveys)
    stated_order = request.format.date_order and request.target
    if (clues.dates.undecided or (clues.dates.spans and not clues.dates.orders)) and not stated_order:
        return True
    if clues.dates.numbered and not clues.dates.beyond_twelve:
        return True
    for name, found in clues.numbers.items():
        if found.doubtful and not found.marks and not request.format.decimal and not found.holds_labels:
            return True
        # One value, such as 0 on every ordinary day, does not show what the others are.
        if name not in request.kinds and not found.words and len(found.numbers | found.truths) < 2:
            return True
    return False


def decide_kinds(
    surveys: list[PartSurvey], columns: list[str], request: Request, warnings: list[str]
) -> dict[str, Kind]:
    kinds, clues = {}, pooled(surveys).numbers
    for name in columns:
        found = clues.get(name, NumberClues())
        stored = {survey.part.stored.get(name, "string") for survey in surveys} - {*TEXT_TYPES, "null"}
        dated = any(kind.startswith(("date", "time")) for kind in stored)
        labels = dated or (found.holds_labels and (not stored or len(found.words) > 1))
        kinds[name] = request.kinds.get(name, "text" if labels else "number")
        if name not in request.kinds and labels and found.word and (found.numbers or stored):
            warnings.append(
                f"{name!r} has numbers and text such as {found.word}, and is read as labels. If that is "
                "right, list it in data.format.labels; if not, list the texts in data.format.empty."
            )
    return kinds


def suggest_decimals(surveys: list[PartSurvey], names: list[str]) -> list[dict[str, str]]:
    """For each part and column, the mark that the column proves, or else the file, or else like files."""
    proofs = [{n: c.marks for n, c in survey.clues.numbers.items() if n in names} for survey in surveys]
    styles = [(survey.part.form, survey.part.dialect.delimiter) for survey in surveys]
    by_style: dict[tuple[str, str], set[str]] = {}
    for style, proof in zip(styles, proofs, strict=True):
        by_style.setdefault(style, set()).update(*proof.values())
    suggestions = []
    for style, proof in zip(styles, proofs, strict=True):
        wider = set().union(*proof.values()) or by_style[style]
        marks = {name: own or wider for name, own in proof.items()}
        suggestions.append({name: min(found) for name, found in marks.items() if len(found) == 1})
    return suggestions


def key_type(parts: list[Part], key: str) -> str:
    """A key keeps its Parquet type if all files have it as an integer. Otherwise it is text."""
    types = {part.stored.get(key, "string") for part in parts} - {"null"}
    if not types or not all(re.fullmatch(r"u?int\d+", kind) for kind in types):
        return "large_string" if types == {"large_string"} else "string"
    return types.pop() if len(types) == 1 else "string" if "uint64" in types else "int64"
