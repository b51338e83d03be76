"""What the sales hold: their keys, their target, and whether rows or columns are the series."""

from __future__ import annotations

import unicodedata

import numpy as np
import pandas as pd

from rayforecast.data.ingest.findings import counted, quoted
from rayforecast.data.readers.header import is_total
from rayforecast.data.scaffold import names
from rayforecast.data.scaffold.draft_job import JobDraft
from rayforecast.data.scaffold.keys import KeyChoice, SalesRows, choose_keys, other_choices
from rayforecast.data.scaffold.preview import UNNAMED, TablePreview
from rayforecast.data.scaffold.sample import read_sample
from rayforecast.errors import DataError, JobError
from rayforecast.section import suggestion


def given_keys(preview: TablePreview, keys: list[str]) -> list[str]:
    for key in keys:
        if preview.find(key) is None:
            raise JobError(
                f"{preview.location} has no column {key!r}. {suggestion(key, list(preview.values))}"
            )
    return list(dict.fromkeys(preview.find(key) or key for key in keys))


def guess_by_names(draft: JobDraft, preview: TablePreview, free: list[str]) -> None:
    """For a job whose rows cannot be read yet."""
    target = next(iter(_named_targets(preview, free) + _measures(preview, free)), _new_name(preview, "sales"))
    labels = [
        name for name in free if name != target and preview.numbers(name) < 0.5 and preview.dates(name) < 0.6
    ]
    keys = [name for name in free if name != target and names.is_likely_key(name)] or labels[:1]
    draft.data = {"keys": keys, "target": target} | draft.data


def guess_series(draft: JobDraft, preview: TablePreview, free: list[str], sides: list[TablePreview]) -> None:
    """`free` is the columns that are not part of the date."""
    given = [*draft.data.get("keys", []), draft.data.get("target")]
    named = _named_targets(preview, [name for name in free if name not in given])
    codes = [
        name for name in free if name in given or preview.numbers(name) < 0.5 or not preview.fractions(name)
    ]
    codes = [name for name in codes if name not in named and name != draft.data.get("target")]
    spec = draft.spec.model_copy(update={"keys": [], "target": UNNAMED})
    spec = spec.model_copy(update={"format": spec.format.model_copy(update={"layout": None})})
    sample = read_sample(preview.location, spec, codes, as_text=codes)
    if not sample.rows[spec.date].notna().any():
        raise DataError(f"{preview.location} has no rows with sales. Check the export.")
    rows, wide = SalesRows(sample, spec.date), UNNAMED in sample.rows
    codes = [name for name in codes if name in sample.rows]
    shared = [name for name in codes if any(side.find(name) for side in sides)]
    choice = (
        KeyChoice(draft.data["keys"], True)
        if "keys" in draft.given
        else choose_keys(rows, preview, codes, shared)
    )
    keys = [key for key in choice.keys if key in sample.rows]
    draft.guess(keys=keys)
    if wide:
        draft.guess(target=_new_name(preview, "sales"))
    elif "target" not in draft.given:
        _guess_target(draft, preview, rows, [name for name in free if name not in keys], named)
    named_keys = all(names.is_likely_key(key, f"{names.STORE}|{names.ITEM}|{names.TREE}") for key in keys)
    if not choice.sure or ("keys" not in draft.given and not named_keys):
        _list_choices(draft, rows, preview, choice, [name for name in codes if name != draft.data["target"]])
    if any(rows.blanks(key) for key in keys):
        draft.guess(skip_empty_keys=True)
    if any(_has_twins(rows.rows[key]) for key in keys):
        draft.guess(merge_similar_keys=True)


def _list_choices(
    draft: JobDraft, rows: SalesRows, preview: TablePreview, choice: KeyChoice, codes: list[str]
) -> None:
    if others := other_choices(rows, preview, choice.keys, codes):
        reason = (
            "Names do not show the keys"
            if choice.sure
            else "Several rows share a series and a date, and are summed"
        )
        draft.remarks.append(f"{reason}. Other choices for --keys: {', '.join(others)}.")


def _has_twins(labels: pd.Series) -> bool:
    """Whether two values look the same on a screen. Case may tell codes apart, so it is left alone."""
    texts = labels.cat.categories
    return len({" ".join(unicodedata.normalize("NFKC", text).split()) for text in texts}) < len(texts)


def _new_name(preview: TablePreview, name: str) -> str:
    return _new_name(preview, f"{name}_value") if preview.find(name) else name


def _named_targets(preview: TablePreview, free: list[str]) -> list[str]:
    """The columns that are named as sales, the best first."""
    found: list[str] = []
    for tier, words in enumerate(names.TARGETS):
        # `3 pcs` is no number, but it is better to stop on it than to forecast another column.
        fitting = [
            name
            for name in free
            if names.suggests(name, words)
            and (
                preview.numbers(name) >= 0.5
                or (not tier and names.consists_of(name, words) and preview.share(name, _has_digit) > 0.5)
            )
            and not names.suggests(name, f"{names.PRICE}|{names.STOCK}|{names.OFFER}|cost|tax|vat|per")
            and not names.is_identifier(name)
            and not names.is_calendar(name)
        ]
        found += sorted(
            fitting,
            key=lambda name: (
                names.suggests(name, f"{names.CODE}|return\\w*|refund\\w*|forecast|budget|ly|py"),
                len(name),
            ),
        )
    return list(dict.fromkeys(found))


def _has_digit(text: str) -> bool:
    return any(character.isdigit() for character in text)


def _measures(preview: TablePreview, free: list[str]) -> list[str]:
    """The columns of numbers that might be sales."""
    return [
        name
        for name in free
        if preview.numbers(name) >= 0.5
        and not (names.is_identifier(name) and not _has_digit(name))
        and not names.is_likely_key(name, f"{names.STORE}|{names.ITEM}|{names.TREE}")
        and not names.is_calendar(name)
        and not names.suggests(name, names.NOT_SALES)
    ]


def _guess_target(
    draft: JobDraft, preview: TablePreview, rows: SalesRows, free: list[str], named: list[str]
) -> None:
    keys, layout = draft.data["keys"], draft.format.get("layout")
    tidy = not rows.repeats(keys) or rows.has_one_row_each(keys)
    measures = [name for name in _measures(preview, free) if not rows.restates_date(name)] or _measures(
        preview, free
    )
    if layout == "column_per_series" or (not layout and tidy and _are_series(preview, keys, measures, named)):
        _guess_column_per_series(draft, preview, rows, free)
        return
    unnamed = [name for name in measures if name not in named and not preview.is_personal(name)]
    amounts = [name for name in unnamed if tidy or name not in rows.rows or not _numbers_rows(rows, name)]
    amounts.sort(
        key=lambda name: (
            preview.is_flag(name),
            not tidy and preview.fractions(name),
            -len(preview.values[name]) * tidy,
        )
    )
    if layout != "row_per_unit" and (targets := named or amounts):
        draft.guess(target=targets[0])
        if targets[1:]:
            draft.remarks.append(f"Other choices for data.target: {quoted(targets[1:6])}.")
    elif layout != "row_per_unit" and tidy and len(rows.rows) >= 0.9 * rows.count(keys) * rows.dates:
        raise DataError(
            f"{preview.location} has no column of numbers to forecast. It has {quoted(preview.values)}. "
            "Name one with --set data.target=NAME."
        )
    else:
        draft.guess(target=_new_name(preview, "units"))
        draft.guess_format(layout="row_per_unit")
        draft.remarks.append("No column holds a quantity, so each row counts as one unit.")


def _numbers_rows(rows: SalesRows, name: str) -> bool:
    """Whether a column counts up with the rows or the dates, as the number of a receipt does."""
    values = rows.numbers(name)
    steps = np.diff(values.dropna().to_numpy(float))
    steps = steps[steps != 0]
    if len(steps) < 8 or rows.follows_date(name):
        return False
    counts_up = max((steps == 1).mean(), (steps == -1).mean()) >= 0.65
    return bool(
        counts_up or rows.recurrence(name) < 0.1 or values.rank().corr(rows.rows[rows.date].rank()) > 0.98
    )


def _are_series(preview: TablePreview, keys: list[str], measures: list[str], named: list[str]) -> bool:
    """Whether each column of numbers is a product, and none of them is the sales of all."""
    measures = [name for name in measures if not is_total(name)]
    named = [name for name in named if not is_total(name)]
    if (
        not all(names.suggests(key, f"{names.STORE}|{names.AREA}") for key in keys)
        or len(preview.headings + measures) < 2
    ):
        return False
    sales_words = "|".join([*names.TARGETS, names.VERSION_OF_SALES, "daily|weekly|monthly|of|in|eur|usd|gbp"])
    if any(names.consists_of(name, sales_words) and not _has_digit(name) for name in named):
        return False
    # `tea_sales` beside `jam_sales`, or one `Value pack` among many products.
    alike = any(
        sum(names.suggests(name, word) for name in named) > 1 for word in names.words(" ".join(named[:1]))
    )
    unflagged = [name for name in measures if not preview.is_flag(name)]
    return len(preview.headings + unflagged) > 1 and (not named or alike or len(measures) >= 6)


def _guess_column_per_series(
    draft: JobDraft, preview: TablePreview, rows: SalesRows, free: list[str]
) -> None:
    # A product that has yet to sell has an empty column.
    numbers = [name for name in free if preview.numbers(name) >= 0.5 or not preview.values[name]]
    series = [name for name in numbers if names.may_be_product(name) and not rows.restates_date(name)]
    key = "store" if series and all(names.suggests(name, names.STORE) for name in series) else "item"
    if all(map(preview.find, draft.data["keys"])):
        draft.data["keys"] = [*draft.data["keys"], _new_name(preview, key)]
    draft.guess(target=_new_name(preview, "units"))
    others = [name for name in free if name not in series]
    draft.guess_format(layout="column_per_series", **({"ignore": others} if others else {}))
    series += preview.headings
    draft.remarks.append(
        f"Each of {counted(len(series), 'column')} is read as a series: {quoted(series)}. To forecast one of "
        "them with the others as covariates, use --set data.target=NAME."
    )
