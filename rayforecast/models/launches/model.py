"""Forecasts launches from one origin, given the summaries of all shards.

One regression explains the early sales of past launches and the latest sales of established series. Its
forecast of a launch is moved towards the `like` and then towards the launch's own first sales. P is the
series that are forecast, and S the stages of a launch.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from rayforecast.models.launches.ages import stage_starts
from rayforecast.models.launches.regression import Regression, Term, fit_regression
from rayforecast.models.launches.summary import SeriesSummary
from rayforecast.models.launches.terms import ITEM_TERMS, SeriesCodes, build_terms
from rayforecast.panel.grouping import sum_rows
from rayforecast.panel.roles import Roles
from rayforecast.panel.timeline import Timeline

MAX_ROWS = 40_000
"""With more rows than this, the regression is fitted to a sample."""
ROWS_AN_ITEM, ROWS_A_STORE = 60, 100
"""What the sample keeps, at the least, of each item and store that a launch needs."""
LIKE_VARIANCE = 0.5
"""The share of the variance between items that remains between an item and its `like`."""
LASTING = 0.7
"""The share of a row's dispersion that lasts from one stage of a series to the next."""
PRIOR_NOISE = 0.1
UNSURE = ("store", "store's launch", "launch", "stage", "label/", "launch by/")
"""The terms whose uncertainty widens the bands, beside the item's."""


class LaunchMoments(NamedTuple):
    mean: np.ndarray
    """[P, H]."""
    dispersion: np.ndarray
    """[P, H]: the variance beyond that of counts, over the squared mean."""


def forecast_moments(
    series: pa.Table, summary: SeriesSummary, spec: Roles, timeline: Timeline, whole_numbers: bool
) -> LaunchMoments:
    """For the series that have a `summary.share`. `timeline` ends at the origin."""
    frequency, wanted = timeline.frequency, np.flatnonzero(summary.share > 0)
    catalogue = SeriesCodes(series, summary, spec, timeline.length, frequency.short)
    exposure = summary.exposure.astype(np.float64) * catalogue.trading[:, None]
    # An item that no longer sells anywhere is no guide to one that is about to.
    exposure[:, -1] *= (np.bincount(catalogue.item, summary.sold[:, -1]) > 0)[catalogue.item]
    selling = (exposure > 0) & (summary.sold > 0)
    if not selling.any():
        return LaunchMoments(*np.zeros((2, *summary.ahead.shape), np.float32))
    # Weights and money have no natural unit, so a typical period counts as twenty.
    unit = 1 if whole_numbers else np.median(summary.sold[selling] / exposure[selling]) / 20
    rates, dispersion = _by_stage(catalogue, summary.sold / unit, exposure, wanted)
    ages = timeline.length + np.arange(timeline.horizon) - catalogue.first[wanted, None]
    stages = np.searchsorted(stage_starts(frequency), np.maximum(ages, 0), side="right") - 1
    rates, dispersion = (np.take_along_axis(each, stages, axis=1) for each in (rates, dispersion))
    weekdays = _weekdays(summary, catalogue.store, wanted)[:, np.arange(timeline.horizon) % frequency.week]
    noises = summary.noise[~np.isnan(summary.noise)]
    noise = max(np.median(noises), 0) if len(noises) else PRIOR_NOISE
    mean = unit * rates * summary.ahead * weekdays
    return LaunchMoments(mean.astype(np.float32), ((1 + dispersion) * (1 + noise) - 1).astype(np.float32))


def _by_stage(
    catalogue: SeriesCodes, sold: np.ndarray, exposure: np.ndarray, wanted: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """[P, S + 1] each: the rate of sale, and its variance over its square."""
    like = catalogue.like[wanted]
    has_like, count = like >= 0, sold.shape[1]
    liked, likes = wanted[has_like], like[has_like]
    rows, stages = np.nonzero((exposure > 0) & _sample(catalogue, exposure, wanted, likes)[:, None])
    # Each in every stage: the launches, those with a `like` as if they were it, and the likes themselves.
    asked = np.concatenate([wanted, liked, likes]).repeat(count)
    as_items = np.concatenate([wanted, likes, likes]).repeat(count)
    terms = build_terms(
        catalogue,
        np.concatenate([rows, asked]),
        np.concatenate([stages, np.arange(len(asked)) % count]),
        np.concatenate([rows, as_items]),
    )
    fit = fit_regression(_part(terms, slice(len(rows))), sold[rows, stages], exposure[rows, stages])
    terms = _part(terms, slice(len(rows), None))
    rates, as_like, of_like = np.split(
        fit.rate(terms).reshape(-1, count), np.cumsum([len(wanted), len(liked)])
    )
    terms = _part(terms, slice(len(wanted) * count))
    of_item, of_rest = (_uncertainty(fit, terms, names).reshape(-1, count) for names in (ITEM_TERMS, UNSURE))
    # Unless launches have been followed to maturity, their ramp is taken to end at the like's own level.
    reached = np.where(
        exposure[likes, :-1].any(axis=1), count - 1, _oldest_stages(catalogue, exposure)[liked]
    )
    as_like *= (as_like[:, -1] / as_like[np.arange(len(liked)), reached])[:, None]
    # A `like` counts until the item's own sales, in any store, say more.
    same_store = catalogue.store[likes] == catalogue.store[liked]
    as_like *= np.where(same_store, _own_effect(fit, sold[likes], exposure[likes] * of_like)[0], 1)[:, None]
    unknown = fit.lookup(fit.uncertainty, "item", terms["item"])[::count][has_like] / fit.variance("item")
    weight = (unknown / (unknown + LIKE_VARIANCE * (1 - unknown)))[:, None]
    rates[has_like] = rates[has_like] ** (1 - weight) * as_like**weight
    of_item[has_like] *= 1 - weight * (1 - LIKE_VARIANCE)
    effect, left = _own_effect(fit, sold[wanted], exposure[wanted] * rates)
    variance = (1 + of_item) * (1 + of_rest) * (1 + left + (1 - LASTING) * fit.dispersion)[:, None] - 1
    return rates * effect[:, None], variance


def _oldest_stages(catalogue: SeriesCodes, exposure: np.ndarray) -> np.ndarray:
    """[N]: the last stage that any launch of each series' type has reached."""
    rows, stages = np.nonzero((exposure > 0) & exposure[:, :-1].any(axis=1, keepdims=True))
    oldest = np.zeros(catalogue.type.max() + 1, int)
    np.maximum.at(oldest, catalogue.type[rows], stages)
    return oldest[catalogue.type]


def _part(terms: dict[str, Term], rows: slice) -> dict[str, Term]:
    return {
        name: replace(term, codes=term.codes[rows], values=None if term.values is None else term.values[rows])
        for name, term in terms.items()
    }


def _uncertainty(fit: Regression, terms: dict[str, Term], prefixes: tuple[str, ...]) -> np.ndarray:
    names = [name for name in terms if name.startswith(prefixes) and terms[name].values is None]
    return np.prod([1 + fit.lookup(fit.uncertainty, name, terms[name]) for name in names], axis=0) - 1


def _own_effect(fit: Regression, sold: np.ndarray, expected: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """How each series stands to what the regression expects of it, and the variance that is left of that."""
    damping = (expected > 0) / (1 + (1 - LASTING) * fit.dispersion * expected)
    prior = 1 / (LASTING * fit.dispersion)
    information = (expected * damping).sum(axis=1) + prior
    return ((sold * damping).sum(axis=1) + prior) / information, 1 / information


def _sample(
    catalogue: SeriesCodes, exposure: np.ndarray, wanted: np.ndarray, likes: np.ndarray
) -> np.ndarray:
    """bool [N]: the series to fit to."""
    rows = (exposure > 0).sum(axis=1)
    chance = np.full(len(rows), MAX_ROWS / rows.sum())
    needed = np.concatenate([wanted, likes])
    for codes, least in ((catalogue.item, ROWS_AN_ITEM), (catalogue.store, ROWS_A_STORE)):
        enough = least / np.maximum(np.bincount(codes, rows), 1)
        chance = np.maximum(chance, enough[codes] * np.isin(codes, codes[needed]))
    return np.random.default_rng(0).random(len(rows)) < chance


def _weekdays(summary: SeriesSummary, store: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """[P, week]: how the weekdays of each launch's store differ from the chain's."""
    sold, expected = sum_rows(summary.weekdays, store, store.max() + 1).transpose(1, 0, 2)
    prior = 0.05 * expected.mean(axis=1, keepdims=True) + 0.002 * expected.mean() + 1e-30
    return ((sold + prior) / (expected + prior))[store[wanted]]
