"""What the sales hold: their keys, their target, and whether rows or columns are the series."""

from __future__ import annotations

import unicodedata

import numpy as np
import pandas as pd

from rayforecast.data.ingest.findings import counted, quoted
from rayforecast.data.readers.header import is_total, mentions_total
from rayforecast.data.readers.parts import UNNAMED
from rayforecast.data.readers.totals import PERIODS_COMPARED, find_totals
from rayforecast.data.scaffold import names
from rayforecast.data.scaffold.draft_job import JobDraft
from rayforecast.data.scaffold.keys import KeyChoice, choose_keys, other_choices, stable_codes
from rayforecast.data.scaffold.money import MOST_COLUMNS, Pricing, find_pricing
from rayforecast.data.scaffold.preview import TablePreview
from rayforecast.data.scaffold.sales_rows import SalesRows
from rayforecast.data.scaffold.sample import read_sample
from rayforecast.data.scaffold.target import (
    has_digit,
    measures_among,
    named_targets,
    rank_measures,
    rank_targets,
)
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
    target = next(
        iter(named_targets(preview, free) + measures_among(preview, free)), _new_name(preview, "sales")
    )
    labels = [
        name for name in free if name != target and preview.numbers(name) < 0.5 and preview.dates(name) < 0.6
    ]
    keys = [name for name in free if name != target and names.is_likely_key(name)] or labels[:1]
    draft.data = {"keys": keys, "target": target} | draft.data


def guess_series(draft: JobDraft, preview: TablePreview, free: list[str], sides: list[TablePreview]) -> None:
    """`free` is the columns that are not part of the date."""
    given = [*draft.data.get("keys", []), draft.data.get("target")]
    named = named_targets(preview, [name for name in free if name not in given])
    codes = [
        name for name in free if name in given or preview.numbers(name) < 0.5 or not preview.fractions(name)
    ]
    codes = [name for name in codes if name not in named and name != draft.data.get("target")]
    spec = draft.spec.model_copy(update={"keys": [], "target": UNNAMED})
    spec = spec.model_copy(update={"format": spec.format.model_copy(update={"layout": None})})
    numbers = [name for name in free if preview.numbers(name) >= 0.5 and name not in given]
    amounts = [name for name in numbers if name not in codes]
    sample = read_sample(preview.location, spec, codes + amounts, as_text=codes)
    if not sample.rows[spec.date].notna().any():
        raise DataError(f"{preview.location} has no rows with sales. Check the export.")
    rows, wide = SalesRows(sample, spec.date, amounts), UNNAMED in sample.rows
    codes = [name for name in codes if name in sample.rows]
    shared = [name for name in codes if any(side.find(name) for side in sides)]
    numbers = [name for name in numbers if name in sample.rows and not names.is_likely_key(name)]
    pricing = find_pricing(rows, numbers, codes) if not wide and 1 < len(numbers) <= MOST_COLUMNS else None
    if pricing and pricing.price:
        codes = [name for name in codes if name not in (pricing.quantity, pricing.price, pricing.amount)]
    if "keys" in draft.given:
        choice = KeyChoice(draft.data["keys"], True)
    else:
        choice = choose_keys(rows, preview, codes, shared, pricing.unit_prices(rows) if pricing else None)
    choice = _with_stable_codes(draft, rows, preview, choice, codes)
    keys = choice.keys
    draft.guess(keys=keys)
    if wide:
        _guess_wide_target(draft, preview)
    elif "target" not in draft.given:
        _guess_target(draft, preview, rows, [name for name in free if name not in keys], named, pricing)
    if not wide and draft.data["target"] in rows.rows:
        _guess_totals(draft, rows, keys)
    named_keys = all(names.is_likely_key(key, f"{names.STORE}|{names.ITEM}|{names.TREE}") for key in keys)
    if not choice.sure or ("keys" not in draft.given and not named_keys):
        _list_choices(draft, rows, preview, choice, [name for name in codes if name != draft.data["target"]])
    if any(rows.blanks(key) for key in keys):
        draft.guess(skip_empty_keys=True)
    if any(_has_twins(rows.rows[key]) for key in keys):
        draft.guess(merge_similar_keys=True)


def _with_stable_codes(
    draft: JobDraft, rows: SalesRows, preview: TablePreview, choice: KeyChoice, codes: list[str]
) -> KeyChoice:
    keys = [key for key in choice.keys if key in rows.rows]
    stable, given = stable_codes(rows, preview, keys, codes), "keys" in draft.given
    for key, code in stable.items():
        outcome = (
            "Each name is forecast apart: it is better as the key" if given else "So it names the series"
        )
        draft.remarks.append(f"{key!r} changes over time for the same {code!r}, which does not. {outcome}.")
    return KeyChoice(
        keys if given else list(dict.fromkeys(stable.get(key, key) for key in keys)), choice.sure
    )


def _guess_wide_target(draft: JobDraft, preview: TablePreview) -> None:
    if not preview.measures or "target" in draft.given:
        draft.guess(target=_new_name(preview, "sales"))
        return
    spec = draft.spec.model_copy(update={"keys": []})
    samples = {
        name: read_sample(preview.location, spec.model_copy(update={"target": name}), []).rows[name]
        for name in preview.measures
    }
    _choose_target(draft, rank_measures(samples))


def _choose_target(draft: JobDraft, targets: list[str]) -> None:
    draft.guess(target=targets[0])
    if targets[1:]:
        draft.remarks.append(f"Other choices for data.target: {quoted(targets[1:6])}.")


def _guess_totals(draft: JobDraft, rows: SalesRows, keys: list[str]) -> None:
    """Series such as `All stores`, which are sums of the others."""
    dates = rows.rows[rows.date]
    busiest = dates.isin(dates.value_counts().index[:PERIODS_COMPARED])
    amounts, totals = rows.numbers(draft.data["target"])[busiest], []
    for key in keys:
        labels = rows.rows[key][busiest].astype(object)
        sums = amounts.groupby([labels, dates[busiest]]).sum().unstack().reindex(labels.dropna().unique())
        if len(sums):
            found = find_totals(
                sums.to_numpy(float), np.array([mentions_total(label) for label in sums.index])
            )
            totals += list(sums.index[found])
    if totals and "totals" not in draft.format:
        draft.guess_format(totals=list(dict.fromkeys(totals)))
        draft.remarks.append(f"The rows of {quoted(totals)} are sums of the others, and are left out.")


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


def _guess_target(
    draft: JobDraft,
    preview: TablePreview,
    rows: SalesRows,
    free: list[str],
    named: list[str],
    pricing: Pricing | None,
) -> None:
    keys, layout = draft.data["keys"], draft.format.get("layout")
    tidy = not rows.repeats(keys) or rows.has_one_row_each(keys)
    measures = [
        name for name in measures_among(preview, free) if not rows.restates_date(name)
    ] or measures_among(preview, free)
    priced = pricing is not None and pricing.price is not None
    if layout == "column_per_series" or (
        not layout and tidy and not priced and _are_series(preview, keys, measures, named)
    ):
        _guess_column_per_series(draft, preview, rows, free)
        return
    if layout != "row_per_unit" and (targets := rank_targets(preview, rows, measures, named, pricing, tidy)):
        _choose_target(draft, targets)
    elif layout != "row_per_unit" and tidy and len(rows.rows) >= 0.9 * rows.count(keys) * rows.dates:
        raise DataError(
            f"{preview.location} has no column of numbers to forecast. It has {quoted(preview.values)}. "
            "Name one with --set data.target=NAME."
        )
    else:
        draft.guess(target=_new_name(preview, "units"))
        draft.guess_format(layout="row_per_unit")
        draft.remarks.append("No column holds a quantity, so each row counts as one unit.")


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
    if any(names.consists_of(name, sales_words) and not has_digit(name) for name in named):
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
    totals: list[str] = []
    if read := [name for name in series if name in rows.rows]:
        step = -(-len(rows.rows) // PERIODS_COMPARED)
        values = np.array([rows.numbers(name).to_numpy(float)[::step] for name in read])
        totals = np.array(read)[
            find_totals(values, np.array([mentions_total(name) for name in read]))
        ].tolist()
        series, free = ([name for name in found if name not in totals] for found in (series, free))
        draft.remarks += [f"Left out as sums of other columns: {quoted(totals)}."] * bool(totals)
    key = "store" if series and all(names.suggests(name, names.STORE) for name in series) else "item"
    if all(map(preview.find, draft.data["keys"])):
        draft.data["keys"] = [*draft.data["keys"], _new_name(preview, key)]
    draft.guess(target=_new_name(preview, "units"))
    others = [name for name in free if name not in series] + totals
    draft.guess_format(layout="column_per_series", **({"ignore": others} if others else {}))
    series += preview.headings
    draft.remarks.append(
        f"Each of {counted(len(series), 'column')} is read as a series: {quoted(series)}. To forecast one of "
        "them with the others as covariates, use --set data.target=NAME."
    )
