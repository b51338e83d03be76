"""Plain lags, trailing means and the date, for daily sales. B is windows and k the steps of each.

They share no summary with the networks, so the trees make other errors, and the blend gains by that.
"""

from __future__ import annotations

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from rayforecast.models.trees.table import SCALE_DIVISOR, Features, FeatureTable, Recipe
from rayforecast.panel.arrays import stack_columns
from rayforecast.panel.encoding import ABSENT, Columns, Encoding
from rayforecast.panel.features import squash
from rayforecast.panel.linked import LinkedPanel
from rayforecast.panel.panel import Covariate
from rayforecast.panel.spikes import spike_ceiling
from rayforecast.panel.windows import MAX_TARGET, MIN_PERIODS, static_factors

WEEK, YEAR = 7, 364
SPANS = (1, 2, 3, 7, 14, 28, 56, 112, YEAR)
SCALE_SPANS = [SPANS.index(days) for days in (28, 112, YEAR)]
SOLD_SPANS = (7, 28, 112)
WEEKDAY_LAGS, WEEKDAY_SPANS, MEDIAN_WEEKS = 4, (2, 4, 8, 26), 8
EARLIER = np.array([1, 7, 14, 28, 56])
"""The days before the origin that give a covariate's usual value."""


def _trailing_sums(values: np.ndarray, spans: tuple[int, ...]) -> np.ndarray:
    """[B, spans, ...]: over the last of each span along the second axis."""
    starts = values.shape[1] - np.array(spans[::-1])
    return np.add.reduceat(values, starts, axis=1, dtype=np.float32)[:, ::-1].cumsum(axis=1)


def _mean(total: np.ndarray, count: np.ndarray) -> np.ndarray:
    """NaN where there is nothing to average."""
    return total / np.where(count > 0, count, np.nan).astype(np.float32)


def _seen_mean(values: np.ndarray) -> np.ndarray:
    return _mean(np.nansum(values, axis=1), (~np.isnan(values)).sum(axis=1))


def _by_weekday(sales: np.ndarray, filled: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """[B, features, 7]: lags, means and the median of each weekday, from that of the horizon's first day."""
    sales, filled, seen = (
        each.reshape(len(each), -1, WEEK)[:, -max(WEEKDAY_SPANS) :] for each in (sales, filled, seen)
    )
    means = _mean(_trailing_sums(filled, WEEKDAY_SPANS), _trailing_sums(seen, WEEKDAY_SPANS))
    ordered, count = np.sort(sales[:, -MEDIAN_WEEKS:], axis=1), seen[:, -MEDIAN_WEEKS:].sum(1, keepdims=True)
    low, high = (np.take_along_axis(ordered, place, axis=1) for place in ((count - 1) // 2, count // 2))
    return np.concatenate([sales[:, -WEEKDAY_LAGS:], means, (low + high) / 2], axis=1)


class _Column:
    """A covariate as numbers or codes, which is `blank` outside its periods."""

    def __init__(self, values: np.ndarray, index: np.ndarray, blank: float) -> None:
        self.values, self.index, self.blank = values, index, np.float32(blank)

    def __call__(self, rows: np.ndarray, periods: np.ndarray) -> np.ndarray:
        inside = np.clip(periods, 0, self.values.shape[1] - 1)
        return np.where(inside == periods, self.values[self.index[rows, None], inside], self.blank)


def _numbers(columns: Columns, given: dict[str, Covariate]) -> list[_Column]:
    return [
        _Column(scale.standardise(given[name].values), given[name].index, np.nan)
        for name, scale in columns.numbers.items()
    ]


def _labels(columns: Columns, given: dict[str, Covariate]) -> list[_Column]:
    return [_Column(columns.recode(name, given[name]), given[name].index, ABSENT) for name in columns.labels]


def _as_rows(columns: list[np.ndarray], shape: tuple[int, ...]) -> np.ndarray:
    """[B x k, columns], from columns that are [B, k] or [B, 1]."""
    return stack_columns(columns, shape, np.float32).reshape(shape[0] * shape[1], len(columns))


class LagFeatures(Features):
    NAME = "lags"
    RECIPE = Recipe(
        rows_a_step=600,
        most_rows=600_000,
        steps_a_window=2,
        rows_a_target=2,
        most_trees=120,
        leaves=63,
        learning_rate=0.1,
        categorical=False,
        parameters={
            "tweedie_variance_power": 1.1,
            "feature_fraction": 0.5,
            "max_bin": 127,
            "min_data_in_leaf": 200,
        },
    )

    def __init__(self, linked: LinkedPanel, encoding: Encoding) -> None:
        super().__init__(linked, encoding)
        panel, past = linked.panel, (encoding.observed, encoding.events)
        padded = np.pad(panel.sales, ((0, 0), (YEAR, 0)), constant_values=np.nan)
        self._history = sliding_window_view(padded, YEAR, axis=1)
        # Trees can single out one series, so a freak sale among the targets would come back in its forecast.
        targets = np.minimum(panel.sales, spike_ceiling(panel.sales)[:, None])
        self._targets = _Column(targets, np.arange(len(panel)), np.nan)
        self._static = static_factors(panel, encoding.static)
        self._known = _numbers(encoding.known, panel.known)
        self._known_labels = _labels(encoding.known, panel.known)
        self._observed = [each for role in past for each in _numbers(role, panel.observed)]
        self._observed_labels = [each for role in past for each in _labels(role, panel.observed)]
        days = panel.timeline.dates(np.arange(panel.timeline.length + encoding.horizon))
        months = days.astype("datetime64[M]")
        dates = [days.astype(int) % WEEK / WEEK, (days - months).astype(int) / 31]
        self._dates = [*dates, months.astype(int) % 12 / 12] if encoding.yearly else dates

    def table(self, rows: np.ndarray, origins: np.ndarray, steps: np.ndarray) -> FeatureTable:
        scale, served, numbers = self._of_sales(self._history[rows, origins], steps)
        periods, last = origins[:, None] + steps, origins[:, None] - 1
        numbers += [steps / self.encoding.horizon, *(each[periods] for each in self._dates)]
        numbers += list(self._static.numbers[rows].T[:, :, None])
        # A forecast is not told what follows its horizon, so training is not either.
        around = periods, periods - 1, np.where(steps + 1 < self.encoding.horizon, periods + 1, -1)
        for column in self._known:
            now, before, after = (column(rows, each) for each in around)
            earlier = column(rows, origins[:, None] - EARLIER)
            numbers += [now, before, after, now - earlier[:, :1], now - _seen_mean(earlier)[:, None]]
        for column in self._observed:
            earlier = column(rows, origins[:, None] - EARLIER)
            numbers += [earlier[:, :1], earlier[:, :1] - _seen_mean(earlier)[:, None]]
        labels = list(self._static.labels[rows].T[:, :, None])
        labels += [column(rows, each) for column in self._known_labels for each in around]
        labels += [column(rows, last) for column in self._observed_labels]
        target = (self._targets(rows, periods) / scale[:, None]).ravel()
        scale = np.repeat(scale * served, steps.shape[1])
        return FeatureTable(
            numbers=_as_rows(numbers, steps.shape),
            labels=_as_rows(labels, steps.shape),
            shared=_as_rows([], steps.shape),
            target=np.minimum(np.fmax(target, 0), MAX_TARGET),
            weight=scale * ~np.isnan(target),
            scale=scale,
            period=periods.ravel(),
        )

    def _of_sales(
        self, sales: np.ndarray, steps: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, list[np.ndarray]]:
        """From the year before each origin: the scale and whether it is served, [B] each, and features."""
        sales = np.minimum(sales, spike_ceiling(sales)[:, None])
        filled, seen = np.fmax(sales, 0), ~np.isnan(sales)
        counts = _trailing_sums(seen, SPANS)
        means = _mean(_trailing_sums(filled, SPANS), counts)
        scale = _seen_mean(means[:, SCALE_SPANS])
        served = (scale > 1e-12) & (counts[:, -1] >= MIN_PERIODS)
        scale = np.where(served, scale, np.float32(1))
        recent = filled[:, -max(SOLD_SPANS) :] > 0
        sold = _mean(_trailing_sums(recent, SOLD_SPANS), counts[:, [SPANS.index(x) for x in SOLD_SPANS]])
        weekdays = squash(_by_weekday(sales, filled, seen) / scale[:, None, None])
        features = [
            np.log(scale)[:, None] / SCALE_DIVISOR,
            *squash(means / scale[:, None]).T[:, :, None],
            *(sold - 0.5).T[:, :, None],
            *np.take_along_axis(weekdays, steps[:, None] % WEEK, axis=2).transpose(1, 0, 2),
            squash(np.take_along_axis(sales, steps % YEAR, axis=1) / scale[:, None]),
        ]
        return scale, served, features
