"""Which columns name a series. A key repeats over time, and does not follow from the date."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from rayforecast.data.scaffold import names
from rayforecast.data.scaffold.preview import TablePreview
from rayforecast.data.scaffold.sales_rows import SalesRows

_MOST_ADDED = 4
_CHOICES_SHOWN = 6


@dataclass(frozen=True)
class KeyChoice:
    keys: list[str]
    sure: bool
    """Whether the sales have one row for each series and date. Till lines can be summed in many ways."""


def choose_keys(
    rows: SalesRows, preview: TablePreview, free: list[str], shared: list[str], prices: pd.Series | None
) -> KeyChoice:
    """`free` is the columns that have no other role, and `shared` those of them that a side table has too.

    `prices` has each row's price for one unit, if the sales show it.
    """
    candidates = [name for name in free if _may_be_key(rows, preview, name)]
    candidates.sort(key=lambda name: (_product_rank(name), name not in shared, names.is_incidental(name)))
    named: list[str] = []
    for name in sorted(
        filter(names.is_likely_key, candidates), key=lambda n: not names.suggests(n, names.STORE)
    ):
        after_store = (
            len(named) == 1
            and names.suggests(named[0], names.STORE)
            and not names.suggests(name, names.STORE)
        )
        if not named or after_store or rows.count([*named, name]) > rows.count(named):
            named.append(name)
    keys = _widened(rows, named, candidates)
    if preview.headings and not keys and rows.dates > 1 and rows.count(candidates) == 1:
        # A pivot of one row may gain more, and its label tells it from its total.
        keys = named = [name for name in candidates if preview.numbers(name) < 0.5][:1]
    if rows.has_one_row_each(keys) or (keys == named and named and not rows.repeats(keys)):
        return KeyChoice(
            sorted(keys, key=lambda name: (not names.suggests(name, names.STORE), free.index(name))), True
        )
    if not rows.repeats([]) and not any(_product_rank(name) < 3 for name in candidates):
        return KeyChoice([], True)
    keys = _for_till_lines(rows, preview, candidates, shared, _product_signs(rows, free, candidates, prices))
    # A wholesaler's series may be its customers.
    customers = [name for name in free if not keys and names.is_likely_key(name, "customer|client|kunde")]
    if customers and rows.has_one_row_each(customers[:1]):
        return KeyChoice(customers[:1], True)
    return KeyChoice(keys, False)


def _may_be_key(rows: SalesRows, preview: TablePreview, name: str) -> bool:
    likely, labels = names.is_likely_key(name), preview.numbers(name) < 0.5
    if preview.headings and (labels or names.suggests(name, "labels?")) and not preview.is_personal(name):
        # Whatever heads the words beside a row of dates, such as `Row Labels`, they name the series.
        plain = _is_label(preview, name) and not (preview.is_flag(name) or rows.follows_date(name))
        likely |= plain and not rows.blanks(name)
    product = labels and _product_rank(name) < 2
    if not likely:
        measure = names.suggests(name, "|".join([names.NOT_SALES, *names.TARGETS])) and not product
        of_receipt = names.suggests(name, names.RECEIPT) and not names.suggests(name, names.ITEM)
        if (
            (measure and not names.suggests(name, names.CODE) and not labels)
            or of_receipt
            or not _is_label(preview, name)
        ):
            return False
        if preview.is_flag(name) or names.is_calendar(name) or preview.is_personal(name):
            return False
        if not labels and not names.suggests(name, names.TREE) and rows.counts_within_dates(name):
            return False
    if rows.blanks(name) > (0.2 if likely else 0.05) * len(rows.rows):
        return False
    return rows.recurrence(name) >= (0.2 if likely else 0.5) and (
        likely or product or not rows.follows_date(name)
    )


def _is_label(preview: TablePreview, name: str) -> bool:
    return not preview.is_time(name) and (preview.dates(name) < 0.6 or preview.numbers(name) > 0.5)


def _product_rank(name: str) -> int:
    """How well a name fits the product that was sold; 0 is best."""
    if names.suggests(name, names.ITEM) and names.consists_of(
        name, f"{names.ITEM}|{names.CODE}|{names.PROSE}|line|variant"
    ):
        return 0 if not names.suggests(name, f"{names.PROSE}|line|variant") else 1
    if names.is_likely_key(name, names.ITEM):
        return 0
    if names.consists_of(name, "description|desc|name|title"):
        return 2
    return 3 if names.suggests(name, f"{names.TREE}|{names.ITEM}") else 4


def _widened(rows: SalesRows, named: list[str], candidates: list[str]) -> list[str]:
    """Adds the columns that part the repeated rows of a date without multiplying the series."""
    keys = list(named)
    while rows.repeats(keys) and len(keys) < len(named) + _MOST_ADDED:
        series, cells = rows.count(keys), rows.count([rows.date, *keys])
        gains = {
            name: math.log(rows.count([rows.date, *keys, name]) / cells)
            for name in candidates
            if name not in keys
        }
        # 1 where each new series has rows on as many dates as the old ones had; near 0 for a quantity.
        merits = {
            n: gain / math.log(rows.count([*keys, n]) / series) for n, gain in gains.items() if gain > 0
        }
        best = max(merits, key=lambda name: (round(merits[name], 1), gains[name]), default=None)
        if best is None or (rows.has_one_row_each(keys) and merits[best] < 0.5):
            break
        keys.append(best)
    for name in keys[len(named) :]:
        rest = [other for other in keys if other != name]
        if rows.count([rows.date, *rest]) == rows.count([rows.date, *keys]):
            keys = rest
    return keys if rows.has_one_row_each(keys) else named


def _product_signs(
    rows: SalesRows, free: list[str], candidates: list[str], prices: pd.Series | None
) -> dict[str, int]:
    """A product sets the price, and changes from line to line of an order. A customer does neither."""
    receipts = rows.receipts(free)[:2]
    return {
        name: (prices is not None and rows.explains(name, prices) > 0.5)
        + any(rows.count([receipt, name]) > 1.05 * rows.count([receipt]) for receipt in receipts)
        for name in candidates
    }


def stable_codes(rows: SalesRows, preview: TablePreview, keys: list[str], free: list[str]) -> dict[str, str]:
    """For each key that is a name which changes, the column with a code that does not."""
    codes = [name for name in free if _is_code(preview, name) and not names.suggests(name, names.TREE)]
    codes.sort(key=lambda name: (not names.suggests(name, f"{names.CODE}|{names.ITEM}"), -rows.count([name])))
    found = {
        key: next((code for code in codes if code != key and rows.has_in_turn(code, key)), None)
        for key in keys
        if not _is_code(preview, key) or names.suggests(key, names.PROSE)
    }
    return {key: code for key, code in found.items() if code}


def _is_code(preview: TablePreview, name: str) -> bool:
    shaped = (
        preview.share(name, lambda text: re.fullmatch(r"\S*\d\S*|[A-Z]+([-_][A-Z]+)+", text.strip())) > 0.8
    )
    named = names.suggests(name, f"{names.CODE}|sku|upc|ean|gtin|plu")
    return named or (shaped and not names.suggests(name, names.NOT_SALES))


def _for_till_lines(
    rows: SalesRows, preview: TablePreview, candidates: list[str], shared: list[str], signs: dict[str, int]
) -> list[str]:
    """The store, if there are several, and the product. `signs` counts what marks each as a product."""
    places = [
        n
        for n in candidates
        if names.suggests(n, names.STORE) and names.consists_of(n, f"{names.STORE}|{names.CODE}|name")
    ]
    places += [name for name in candidates if names.is_likely_key(name, names.STORE)]
    place = sorted(places, key=lambda name: (-rows.count([name]), not names.is_likely_key(name)))[:1]
    products = [
        name
        for name in candidates
        if name not in places
        and (_product_rank(name) < 2 or rows.count([*place, name]) > rows.count(place))
        and (_product_rank(name) < 4 or not names.suggests(name, f"{names.CHECKOUT}|{names.NOT_SALES}"))
        and (
            _product_rank(name) < 4
            or preview.numbers(name) < 0.5
            or name in shared
            or names.suggests(name, names.CODE)
            or (signs[name] and preview.share(name, lambda text: len(text) > 3) == 1)
        )
    ]

    def rank(name: str) -> tuple[int, ...]:
        gaps = rows.blanks(name) > 0.02 * len(rows.rows)
        named = _product_rank(name)
        return max(named, 1), gaps, name not in shared, named, -signs[name], -rows.count([name])

    product = sorted(products, key=rank)[:1]
    alone = product and place and rows.complete and rows.count(place) == 1 and place[0] not in shared
    return product if alone else [*place, *product]


def other_choices(rows: SalesRows, preview: TablePreview, keys: list[str], free: list[str]) -> list[str]:
    """Other keys that would give series, each with their number."""
    usable = [
        name
        for name in free
        if name not in keys
        and _is_label(preview, name)
        and (
            preview.numbers(name) < 0.5
            or names.suggests(name, f"{names.CODE}|{names.TREE}|{names.ITEM}|{names.STORE}")
            or names.is_likely_key(name)
        )
        and not preview.is_flag(name)
        and rows.count([name]) > 1
        and rows.recurrence(name) >= 0.5
        and not rows.follows_date(name)
        and not (rows.blanks(name) > 0.9 * len(rows.rows))
    ]
    choices = []
    for name in sorted(usable, key=_product_rank):
        splits = rows.count([*keys, name]) > rows.count(keys) and _product_rank(name) == 4
        choices.append([*keys, name] if splits else [*keys[:-1], name])
        choices += [[name]] * (splits and len(keys) == 1)
    choices += [[key] for key in keys if len(keys) > 1]

    def described(choice: list[str]) -> str:
        blanks = rows.rows[choice].isna().any(axis=1).to_numpy()
        series = len(np.unique(rows.groups(choice)[~blanks]))
        return (
            f"{','.join(choice)!r} ({series:,} series"
            + f"; empty in {blanks.sum():,} rows" * bool(blanks.any())
            + ")"
        )

    return [described(choice) for choice in choices[:_CHOICES_SHOWN]]
