"""How labels and numbers become network inputs. Fitted on training data and stored with the model."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Literal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pydantic import BaseModel

from rayforecast.panel.frequency import Frequency
from rayforecast.panel.panel import Covariate, Panel
from rayforecast.panel.roles import Roles
from rayforecast.panel.timeline import Timeline

MAX_LABELS = 4096
MIN_SERIES_A_LABEL = 2
"""A static label that only one series has is left out, or the network would learn that series by name."""
UNSEEN, ABSENT = 0, 1
RESERVED_SLOTS = 2

Warp = Literal["log", "asinh"]
Parent = Literal["category", "brand"]


def _warp(values: np.ndarray, warp: Warp) -> np.ndarray:
    return np.log(np.maximum(values, 1e-6)) if warp == "log" else np.arcsinh(values)


class NumberScale(BaseModel):
    """Prices and other positive columns are read in logs, and the rest through asinh, to tame their tails."""

    warp: Warp
    mean: float
    deviation: float
    """Over all training values."""
    movement: float
    """The deviation about each series' own mean, pooled over the series."""

    def standardise(self, values: np.ndarray) -> np.ndarray:
        return np.clip((_warp(values, self.warp) - self.mean) / self.deviation, -6, 6).astype(np.float32)


class Columns(BaseModel):
    """The columns of one role."""

    numbers: dict[str, NumberScale] = {}
    labels: dict[str, list[str]] = {}

    def slots(self) -> tuple[int, ...]:
        return tuple(RESERVED_SLOTS + len(labels) for labels in self.labels.values())

    def codes(self, column: str, labels: pa.Array | pa.ChunkedArray) -> np.ndarray:
        labels = labels.cast(pa.string())
        found = pc.index_in(labels, pa.array(self.labels[column], pa.string()))
        codes = pc.fill_null(pc.add(found, RESERVED_SLOTS), UNSEEN)
        return np.asarray(pc.if_else(pc.is_null(labels), ABSENT, codes), dtype=np.int32)

    def recode(self, column: str, covariate: Covariate) -> np.ndarray:
        table = self.codes(column, pa.array([*(covariate.labels or ()), None], pa.string()))
        return table[np.nan_to_num(covariate.values, nan=-1).astype(np.int32)]


class Encoding(BaseModel):
    """Everything about the data that a trained network depends on."""

    frequency: Frequency
    horizon: int
    cycles: int
    """The seasons of history that a window summarises."""
    yearly: bool
    """Whether training had enough history to learn from the time of year."""
    static: Columns = Columns()
    known: Columns = Columns()
    observed: Columns = Columns()
    events: Columns = Columns()
    parents: list[Parent] = []

    @property
    def season(self) -> int:
        return self.frequency.season

    @property
    def lookback(self) -> int:
        return self.cycles * self.season


@dataclass
class Census:
    """Additive counts and moments of a shard's columns, from which an `Encoding` is fitted."""

    labels: dict[str, Counter[str]] = field(default_factory=dict)
    moments: dict[str, np.ndarray] = field(default_factory=dict)
    """[warp, 5]: count, sum, sum of squares, squares about each row's mean, count not positive."""

    def add(self, other: Census) -> None:
        for column, counts in other.labels.items():
            merged = self.labels.get(column, Counter()) + counts
            self.labels[column] = Counter(dict(_commonest(merged, 8 * MAX_LABELS)))
        for column, moments in other.moments.items():
            self.moments[column] = self.moments.get(column, 0) + moments


def _commonest(counts: Counter[str], most: int) -> list[tuple[str, int]]:
    return sorted(counts.items(), key=lambda item: (-item[1], item[0]))[:most]


def _moments(values: np.ndarray) -> np.ndarray:
    seen = ~np.isnan(values)
    counts = seen.sum(axis=1)
    rows = []
    for warp in ("log", "asinh"):
        warped = np.where(seen, _warp(values, warp), 0).astype(np.float64)
        sums, squares = warped.sum(axis=1), np.square(warped).sum()
        within = squares - (sums**2 / np.maximum(counts, 1)).sum()
        rows.append([counts.sum(), sums.sum(), squares, within, (values <= 0).sum()])
    return np.array(rows)


def _static_columns(spec: Roles) -> list[str]:
    named = [*spec.keys, *spec.static, *spec.group, *spec.categories, spec.brand]
    return [column for column in dict.fromkeys(named) if column]


def take_census(panel: Panel, spec: Roles, end: int) -> Census:
    """Numbers are counted over the first `end` periods only, so that no backtest scales by its future."""
    census = Census()
    for column in _static_columns(spec):
        values = panel.series[column]
        if pa.types.is_floating(values.type):
            census.moments[column] = _moments(values.to_numpy()[:, None])
        else:
            counted = pc.value_counts(values.drop_null())
            pairs = zip(counted.field(0).to_pylist(), counted.field(1).to_pylist(), strict=True)
            census.labels[column] = Counter(dict(pairs))
    started = ~np.isnan(panel.sales[:, :end]).all(axis=1)
    for column, covariate in {**panel.known, **panel.observed}.items():
        if covariate.labels is None:
            census.moments[column] = _moments(covariate.values[np.unique(covariate.index[started]), :end])
        else:
            past = covariate.values[:, : panel.timeline.length]
            counts = np.bincount(past[~np.isnan(past)].astype(int), minlength=len(covariate.labels))
            census.labels[column] = +Counter(dict(zip(covariate.labels, counts.tolist(), strict=True)))
    return census


def _number_scale(moments: np.ndarray) -> NumberScale:
    positive = moments[0, 0] > 0 and moments[0, 4] == 0
    count, total, squares, within, _ = moments[0 if positive else 1]
    count = max(count, 1)
    deviation = np.sqrt(max(squares / count - (total / count) ** 2, 0))
    deviation = deviation if deviation > 1e-5 else 1.0
    movement = np.sqrt(max(within, 0) / count)
    return NumberScale(
        warp="log" if positive else "asinh",
        mean=total / count,
        deviation=deviation,
        movement=max(movement, 0.03 * deviation),
    )


def _varied(moments: np.ndarray, in_time: bool) -> bool:
    """If a column never did in training, its weights are untrained, and a later value would only mislead."""
    count, total, squares, within, _ = moments[1]
    return bool((within if in_time else squares - total**2 / max(count, 1)) > 1e-12 * squares)


def _columns(census: Census, names: Sequence[str], least: int = 1, in_time: bool = True) -> Columns:
    labels = {
        name: [label for label, count in _commonest(census.labels[name], MAX_LABELS) if count >= least]
        for name in names
        if name in census.labels
    }
    numbers = [name for name in names if name in census.moments and _varied(census.moments[name], in_time)]
    return Columns(
        numbers={name: _number_scale(census.moments[name]) for name in numbers},
        labels={name: vocabulary for name, vocabulary in labels.items() if vocabulary},
    )


def fit_encoding(shards: Iterable[Census], spec: Roles, timeline: Timeline) -> Encoding:
    """`timeline` is that of the training data."""
    census = Census()
    for shard in shards:
        census.add(shard)
    # The look-back is kept to what most training windows have, so that forecasts see nothing unfamiliar.
    yearly = timeline.length >= 1.35 * timeline.year
    usable = timeline.length if yearly else timeline.length * 3 // 4
    parents: list[Parent] = ["category" for _ in spec.categories]
    return Encoding(
        frequency=timeline.frequency,
        horizon=timeline.horizon,
        cycles=int(np.clip(usable // timeline.season, 1, timeline.frequency.max_cycles)),
        yearly=yearly,
        static=_columns(census, _static_columns(spec), MIN_SERIES_A_LABEL, in_time=False),
        # The price reaches a forecast only through `prices/`, where a higher one cannot raise it.
        known=_columns(census, [name for name in spec.known if name != spec.price]),
        observed=_columns(census, spec.observed),
        events=_columns(census, spec.events),
        parents=[*parents, "brand"] if spec.brand else parents,
    )
