"""Which column of the sales to forecast: units before money, and never a code."""

from __future__ import annotations

import numpy as np
import pandas as pd

from rayforecast.data.scaffold import names
from rayforecast.data.scaffold.money import Pricing
from rayforecast.data.scaffold.preview import TablePreview
from rayforecast.data.scaffold.sales_rows import SalesRows


def rank_targets(
    preview: TablePreview,
    rows: SalesRows,
    measures: list[str],
    named: list[str],
    pricing: Pricing | None,
    tidy: bool,
) -> list[str]:
    """The best first. `tidy` is whether the sales have one row for each series and date."""
    unnamed = [name for name in measures if name not in named and not preview.is_personal(name)]
    codes = [
        name for name in rows.rows if name != rows.date and name not in named and not preview.fractions(name)
    ]
    if pricing and pricing.sure:
        codes = [name for name in codes if name not in (pricing.quantity, pricing.amount, pricing.price)]
    read = [name for name in [*named, *unnamed] if name in rows.rows]
    fixed = {name for name in read if any(_is_attribute(preview, rows, name, code) for code in codes)}
    if not tidy:
        receipts = rows.receipts(codes)[:2]
        numbering = {name for name in read if any(rows.numbers_lines(name, other) for other in receipts)}
        numbering |= {name for name in read if name in codes and _numbers_rows(rows, name)}
        unnamed = [name for name in unnamed if name not in fixed | numbering]
        named = [name for name in named if name not in fixed or names.suggests(name, names.TARGETS[0])]
    unnamed.sort(
        key=lambda name: (
            name in fixed,
            preview.is_flag(name),
            not tidy and preview.fractions(name),
            not tidy and _looks_like_code(preview, name),
            -len(preview.values[name]) * tidy,
        )
    )
    targets = sorted(named, key=fixed.__contains__) or unnamed
    if not pricing or pricing.quantity not in [*named, *unnamed] or (not pricing.sure and (tidy or named)):
        return targets
    # Units may be the product of cases and their size, and the rows may have several counts.
    units = [
        n
        for n in named
        if names.suggests(n, names.TARGETS[0]) and n not in fixed and not preview.fractions(n)
    ]
    return list(dict.fromkeys([*units[:1], pricing.quantity, *(n for n in targets if n != pricing.price)]))


def rank_measures(samples: dict[str, pd.Series]) -> list[str]:
    """The best first, of the columns that a wide table has for each date."""

    def rank(name: str) -> tuple[bool | float, ...]:
        values = samples[name].dropna()
        other = names.suggests(name, f"{names.NOT_SALES}|forecast|budget|plan\\w*|ly|py|return\\w*")
        return other, not names.suggests(name, names.TARGETS[0]), bool((values % 1).any()), values.abs().sum()

    return sorted(samples, key=rank)


def _is_attribute(preview: TablePreview, rows: SalesRows, name: str, owner: str) -> bool:
    """Whether a number belongs to a customer or a product. An amount may fix a quantity, but is no owner."""
    is_label = preview.numbers(owner) < 0.5 or names.is_identifier(owner) or names.is_likely_key(owner)
    may_own = is_label or (_looks_like_code(preview, owner) and _looks_like_code(preview, name))
    return owner != name and may_own and not rows.follows_date(owner) and rows.is_fixed_by(name, owner)


def _looks_like_code(preview: TablePreview, name: str) -> bool:
    """Long numbers of one length, as postcodes and customers' numbers are."""
    lengths = {len(text.strip()) for text in preview.values[name]}
    return len(lengths) == 1 and min(lengths) > 3 and preview.share(name, lambda t: t.strip().isdigit()) == 1


def named_targets(preview: TablePreview, free: list[str]) -> list[str]:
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
                or (not tier and names.consists_of(name, words) and preview.share(name, has_digit) > 0.5)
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


def has_digit(text: str) -> bool:
    return any(character.isdigit() for character in text)


def measures_among(preview: TablePreview, free: list[str]) -> list[str]:
    """The columns of numbers that might be sales."""
    return [
        name
        for name in free
        if preview.numbers(name) >= 0.5
        and not (names.is_identifier(name) and not has_digit(name))
        and not names.is_likely_key(name, f"{names.STORE}|{names.ITEM}|{names.TREE}")
        and not names.is_calendar(name)
        and not names.suggests(name, names.NOT_SALES)
    ]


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
