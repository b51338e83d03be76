"""From what the tables add to the keys of the job's `data` section, and the horizon."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from rayforecast.data.scaffold import names
from rayforecast.data.scaffold.covariates import CovariateGuess, periods
from rayforecast.data.scaffold.tables import TableRoles
from rayforecast.panel.frequency import Frequency, FrequencyName


def guess_horizon(days: np.ndarray, frequency: FrequencyName, tables: list[TableRoles]) -> int:
    """At most a third of the history, and no further than the plans go, unless they hardly go ahead."""
    usual = max(min(Frequency.of(frequency).horizon, (periods(days[-1] - days[0], frequency) + 1) // 3), 1)
    covariates = _covariates(tables)
    plans = [covariates[name].ahead for name in covariates if name not in _flags(covariates).values()]
    return min([usual, *(ahead for ahead in plans if ahead >= usual / 4)])


def _covariates(tables: list[TableRoles]) -> dict[str, CovariateGuess]:
    """A column in two tables is known as far as the longer goes."""
    fixed = {name for table in tables for name in table.fixed}
    found: dict[str, CovariateGuess] = {}
    for table in tables:
        for name, covariate in table.covariates.items():
            if name not in fixed and (name not in found or covariate.ahead > found[name].ahead):
                found[name] = covariate
    return found


def _flags(covariates: dict[str, CovariateGuess]) -> dict[str, str | None]:
    return {
        "open": next((n for n, c in covariates.items() if c.is_flag and names.is_open_flag(n)), None),
        "in_stock": next((n for n, c in covariates.items() if c.is_number and names.is_stock(n)), None),
    }


def assign_roles(tables: list[TableRoles], keys: list[str], horizon: int) -> dict[str, Any]:
    """The `data` keys that give each column its role."""
    covariates = _covariates(tables)
    flags = _flags(covariates)
    covariates = {name: covariate for name, covariate in covariates.items() if name not in flags.values()}
    known = [name for name, covariate in covariates.items() if covariate.ahead >= horizon]
    ranges = [t.dating.columns for t in tables if t.dating.kind in ("range", "effective") and t.covariates]
    listings = [{"table": t.location, **t.dating.columns} for t in tables if t.dating.kind == "assortment"]
    return {
        **_fixed_roles({name: values for table in tables for name, values in table.fixed.items()}, keys),
        "known": known,
        "observed": [name for name in covariates if name not in known],
        "fill": {
            name: covariate.fill for name, covariate in covariates.items() if covariate.fill is not None
        },
        "sparse": [name for name in known if covariates[name].sparse],
        "ranges": [columns for i, columns in enumerate(ranges) if columns not in ranges[:i]],
        "price": next((n for n in known if covariates[n].is_number and names.is_selling_price(n)), None),
        **flags,
        "assortment": listings[0] if listings else None,
    }


def _fixed_roles(fixed: dict[str, pd.Series], keys: list[str]) -> dict[str, Any]:
    numbers = [name for name, values in fixed.items() if pd.api.types.is_numeric_dtype(values)]
    place = [n for words in (names.LATITUDE, names.LONGITUDE) for n in _named(numbers, words)[:1]]
    location = place if len(set(place)) == 2 else []
    brand = _named([*fixed, *keys], names.BRAND)[:1]
    tree = sorted(
        (n for n in _named(list(fixed), names.TREE) if n not in brand),
        key=lambda n: (len(fixed[n]), not names.suggests(n, "division|category|cat")),
    )
    return {
        "static": [name for name in fixed if name not in [*location, *brand, *tree]],
        "group": _named(keys, names.STORE)[:1] if len(keys) > 1 else [],
        "categories": tree,
        "brand": brand[0] if brand else None,
        "location": location,
    }


def _named(columns: list[str], words: str) -> list[str]:
    return [name for name in columns if names.suggests(name, words)]
