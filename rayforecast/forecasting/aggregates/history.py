"""A level's history: what each shard adds to it, and how the sums are read. M is nodes."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from rayforecast.panel.grouping import Arrays, Grouping, joining_periods, sum_known
from rayforecast.panel.panel import Covariate, Panel
from rayforecast.relations.hierarchy.absence import MAX_GAIN, gain, presence, usual_sales

MAX_TURNOVER = 0.1
"""A node's own history is no guide once listings change more than this share of it, lately or ahead."""


def history_sums(
    panel: Panel, groupings: list[Grouping], origins: list[int], means: np.ndarray
) -> list[Arrays]:
    """One shard's part of each level's `LevelHistory`. The first grouping is the total.

    `origins` are the backtest's and then the cutoff, and `means` [origins, N, H] the series' forecasts.
    """
    sales, horizon = panel.sales, panel.timeline.horizon
    usual = usual_sales(panel)
    parts = presence(sales, usual)
    # A backtest answers only for the series that had started at its origin, and for planned launches.
    parts["outcome"] = np.zeros((len(sales), len(origins) - 1, horizon), np.float32)
    for position, origin in enumerate(origins[:-1]):
        counted = ~np.isnan(sales[:, :origin]).all(axis=1) | means[position].any(axis=1)
        ahead = np.fmax(sales[:, origin : origin + horizon], 0) * counted[:, None]
        parts["outcome"][:, position, : ahead.shape[1]] = ahead
    if panel.open:
        parts["closed"] = usual * (panel.open.values[:, : sales.shape[1]] == 0)[panel.open.index]
    if panel.stocked_out is not None or panel.excluded is not None:
        parts["set_aside"] = np.fmax(panel.recorded(slice(None)), 0) * np.isnan(sales)
    by_code = by_item = _plans(panel, usual, origins, means) if panel.open or panel.listed else {}
    if (codes := panel.succession) and panel.listed:
        listed = codes.gathered(panel.listed.values[panel.listed.index])
        whole = replace(panel, listed=Covariate(listed, np.arange(len(listed))))
        by_item = _plans(whole, usual, origins, np.stack([codes.gathered(each) for each in means]))

    def planned(groups: Grouping) -> Arrays:
        """To a node that has all of an item's codes, a change of code ahead is no change."""
        return by_item if codes and (groups.of[codes.carrier] == groups.of).all() else by_code

    # In a shard of one store, the total and the store have the same sums.
    distinct = {groups.of.tobytes(): groups for groups in groupings}
    sums = {
        key: {"sales": sum_known(sales, groups)}
        | {name: groups.sum(part).astype(np.float32) for name, part in (parts | planned(groups)).items()}
        for key, groups in distinct.items()
    }
    weights = _weights(sales, usual, horizon)
    of_total = {"weight": weights.sum(axis=0, dtype=np.float64)[None]}
    for name, column in panel.known.items():
        if column.labels is not None:
            of_total |= _label_sums(name, column, weights)
            continue
        values = column.values[column.index]
        counted = weights * ~np.isnan(values)
        of_total[f"flag/{name}"] = (counted * (values != 0)).sum(axis=0, dtype=np.float64)[None]
        # Measured from each series' first value, so that a shift in the weights is not a change of price.
        first = np.take_along_axis(values, np.isnan(values).argmin(axis=1)[:, None], axis=1)
        weighted = np.where(counted > 0, values - first, 0) * counted
        for key, groups in distinct.items():
            sums[key][f"number/{name}"] = np.stack([groups.sum(weighted), groups.sum(counted)], axis=1)
    total, *others = (sums[groups.of.tobytes()] for groups in groupings)
    return [total | of_total, *others]


def _plans(panel: Panel, usual: np.ndarray, origins: list[int], means: np.ndarray) -> Arrays:
    plans = [_plan(panel, usual, origin, each) for origin, each in zip(origins, means, strict=True)]
    return {f"plan/{name}": np.stack([plan[name] for plan in plans], axis=1) for name in plans[0]}


def _plan(panel: Panel, usual: np.ndarray, origin: int, means: np.ndarray) -> Arrays:
    """What closures and listings change at one origin, in sales a period. [N, H] or [N, 1] each."""
    ahead, now = slice(origin, origin + panel.timeline.horizon), usual[:, origin - 1 : origin]
    lately = usual[:, max(origin - panel.timeline.frequency.recent, 0) : origin]
    listed = (panel.listed.values[:, ahead] > 0)[panel.listed.index] if panel.listed else np.ones(means.shape)
    return {
        "usual": now,
        "listed": now * listed,
        "sellable": now * panel.sellable(ahead),
        "added": means * (now == 0),
        "joined_or_left": now * (lately == 0).mean(axis=1)[:, None]
        - lately.mean(axis=1)[:, None] * (now == 0),
    }


def _weights(sales: np.ndarray, usual: np.ndarray, horizon: int) -> np.ndarray:
    """[N, T + H]: a series' say in the mean of a known column is its usual sales one horizon earlier."""
    joined = np.arange(sales.shape[1] + horizon) >= joining_periods(sales, horizon)[:, None]
    return np.pad(usual, ((0, 0), (horizon, 0))) + np.float32(1e-6) * joined


def _label_sums(name: str, column: Covariate, weights: np.ndarray) -> Arrays:
    codes, labels = column.values[column.index], column.labels or ()
    periods = codes.shape[1]
    cells = np.nan_to_num(codes, nan=len(labels)).astype(np.int64) * periods + np.arange(periods)
    sums = np.bincount(cells.ravel(), weights.ravel(), (len(labels) + 1) * periods).reshape(-1, 1, periods)
    return {f"label/{name}/{label}": sums[code] for code, label in enumerate(labels)}


@dataclass(frozen=True)
class LevelHistory:
    """The nodes of one level."""

    recorded: np.ndarray
    """[M, T]: the sum of what was sold; NaN where nothing is known."""
    sales: np.ndarray
    """[M, T]: raised to allow for series that are closed, out of stock or unknown; NaN where most are."""
    outcomes: np.ndarray
    """[M, backtest origins, H]: the same for the series forecast at each origin, with closed ones as 0."""
    numbers: np.ndarray
    """[M, columns, T + H]: the change in each numeric known column, weighted by sales."""
    labels: np.ndarray
    """[labels, T + H]: for the total, the share of sales that carries each label of a known column."""
    flags: np.ndarray
    """[columns, T + H]: for the total, the share of sales for which each numeric known column is not zero."""
    kept: np.ndarray | float = 1.0
    """[M, origins, H]: the share of the node that is open and listed; NaN if too much of it changes."""
    added: np.ndarray | float = 0.0
    """[M, origins, H]: the forecasts of the series that join it."""

    def as_planned(self, direct: np.ndarray) -> np.ndarray:
        """Forecasts [M, origins, H] of `sales`, changed for the closures, delistings and launches ahead."""
        return (direct * self.kept + self.added * (direct > 0)).astype(np.float32)

    @classmethod
    def from_sums(cls, sums: Arrays, origins: list[int]) -> LevelHistory:
        (count, _, horizon), periods = sums["outcome"].shape, sums["sales"].shape[2]
        seen = sums["sales"][:, 1] > 0
        # Forecasts are zero where a series is closed, so outcomes are not raised for that.
        for_absent, for_unknown = (
            np.where(seen, gain(sums["present"], np.maximum(absent, 0)), np.nan)
            for absent in (sums["absent"], sums["absent"] - sums.get("closed", 0))
        )
        ahead = np.array(origins, int)[:, None] + np.arange(horizon)
        outcomes = (
            sums["outcome"] * np.pad(for_unknown, ((0, 0), (0, horizon)), constant_values=np.nan)[:, ahead]
        )
        outcomes[seen.argmax(axis=1)[:, None] >= ahead[:, 0]] = np.nan
        numbers = [_filled(sums[name]) for name in sorted(sums) if name.startswith("number/")]
        partial = sums.get("set_aside", 0)
        return cls(
            recorded=np.where(seen | (partial > 0), sums["sales"][:, 0] + partial, np.nan),
            sales=sums["sales"][:, 0] * for_absent,
            outcomes=outcomes,
            numbers=np.array(numbers, np.float32).reshape(-1, count, periods + horizon).swapaxes(0, 1),
            labels=_shares(sums, "label/", periods + horizon),
            flags=_shares(sums, "flag/", periods + horizon),
            kept=_kept(sums) if "plan/usual" in sums else 1.0,
            added=sums.get("plan/added", 0.0),
        )


def _kept(sums: Arrays) -> np.ndarray:
    usual = np.maximum(sums["plan/usual"], 1e-30, dtype=np.float64)
    turnover = np.abs(usual - sums["plan/listed"] - sums["plan/added"]) + np.abs(sums["plan/joined_or_left"])
    kept = sums["plan/sellable"] / usual
    return np.where((turnover <= MAX_TURNOVER * usual) & (kept >= 1 / MAX_GAIN), kept, np.nan)


def _shares(sums: Arrays, prefix: str, periods: int) -> np.ndarray:
    names = sorted(name for name in sums if name.startswith(prefix))
    return np.array([sums[name] / np.maximum(sums["weight"], 1e-30) for name in names]).reshape(-1, periods)


def _filled(sums: np.ndarray) -> np.ndarray:
    means = sums[:, 0] / np.where(sums[:, 1] > 0, sums[:, 1], np.nan)
    latest = np.maximum.accumulate(np.where(np.isnan(means), 0, np.arange(means.shape[1])), axis=1)
    return np.take_along_axis(means, latest, axis=1)
