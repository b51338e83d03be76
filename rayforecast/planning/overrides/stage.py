"""Works out what each override comes to, in one round of tasks over the shards. C is the rows."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from rayforecast.data.choice.rows import FOR_EVER, SINCE_EVER, Choices
from rayforecast.data.ingest.dates.periods import Periods
from rayforecast.forecasting.final import FinalForecasts
from rayforecast.forecasting.overriding import ADD, PERCENT, UNITS, Overriding
from rayforecast.panel.arrays import ratio
from rayforecast.panel.dataset import Dataset
from rayforecast.planning.overrides.table import OverrideFile, read_overrides
from rayforecast.platform.runtime.workers import Workers
from rayforecast.platform.storage.shards import read_shard

NOTHING = 1e-9
"""A forecast below this is the rounding of 0, and gives no shares."""
PATTERN_WEEKS = 8
"""The chain's sales in these last weeks say how a week's units fall on its days."""


@dataclass(frozen=True)
class SharedOverrides:
    files: list[OverrideFile]
    unread: list[str]
    overriding: Overriding
    amount: np.ndarray
    sound: np.ndarray
    matched: np.ndarray
    """bool [C]: whether the row was read without a fault, and whether it names any series."""
    chosen: np.ndarray
    held: np.ndarray
    """[3, C]: the forecast, the periods on sale and all periods, of what a row chooses in the horizon, and of
    the part of that which no later row takes."""

    @property
    def effect(self) -> np.ndarray:
        """[C]: the published mean, summed over where each row holds."""
        rule = self.overriding
        return (self.held * [rule.factor, rule.on_sale, rule.anywhere]).sum(axis=0)


def share_overrides(forecasts: FinalForecasts, workers: Workers) -> SharedOverrides:
    job, dataset = forecasts.job, forecasts.dataset
    files, unread = read_overrides(str(job.overrides), job.data, dataset.label_columns)
    kind = np.concatenate([np.zeros(0, int), *(each.kind for each in files)])
    amount = np.concatenate([np.zeros(0), *(each.amount for each in files)])
    sound = np.array([row not in each.faults for each in files for row in range(len(each.table))], bool)
    choices = Choices.joined([each.table.choices(Periods(dataset.timeline, 0, True)) for each in files])
    # A row with a fault chooses no period.
    choices = replace(choices, last=np.where(sound, choices.last, SINCE_EVER))
    sums, shards = np.zeros((7, len(choices))), dataset.shards if len(choices) else []
    for each in workers.tasks("Sharing overrides", partial(_sum_shard, forecasts, choices), shards):
        sums += each
    matched, (total, on_sale, periods), held = sums[0] > 0, sums[1:4], sums[4:]
    total = np.where(total < NOTHING, 0, total)
    units = amount * _share_in_horizon(choices, dataset)
    wanted = np.maximum(np.where(kind == ADD, total + units, units), 0)
    factor = np.where(kind == PERCENT, 1 + amount / 100, ratio(wanted, total))
    even = np.where(np.isin(kind, [UNITS, ADD]) & (total == 0), wanted, 0)
    shares = ratio(even, on_sale), ratio(even * (on_sale == 0), periods)
    overriding = Overriding(choices, kind, factor, *shares)
    return SharedOverrides(files, unread, overriding, amount, sound, matched, sums[1:4], held)


def _sum_shard(forecasts: FinalForecasts, choices: Choices, shard: int) -> np.ndarray:
    """[7, C]: `matched`, `chosen` and `held`."""
    panel = read_shard(forecasts.dataset, shard)
    match, cutoff = choices.match(panel.series), panel.timeline.length
    mean = forecasts.inference.read(shard).forecast.mean * forecasts.levels.factors(shard, cutoff)
    parts = [mean, panel.sellable(slice(cutoff, None)), np.ones(mean.shape, bool)]
    holder = match.latest(cutoff, panel.timeline.horizon).ravel() + 1
    held = [np.bincount(holder, part.ravel(), len(choices) + 1)[1:] for part in parts]
    return np.stack([match.matched, *(match.totals(cutoff, part) for part in parts), *held])


def _share_in_horizon(choices: Choices, dataset: Dataset) -> np.ndarray:
    """[C]: how much of a row's units falls in the horizon, and not on periods that are past or beyond it.

    Those have no forecast, so each weekday counts for what the chain sells on it. An open side ends where
    the horizon does.
    """
    timeline, cycle = dataset.timeline, dataset.timeline.frequency.week
    start, stop = timeline.length, timeline.length + timeline.horizon
    weeks = min(PATTERN_WEEKS, timeline.length // cycle)
    lately = np.array(dataset.period_sales[len(dataset.period_sales) - weeks * cycle :], float)
    pattern = lately.reshape(weeks, cycle).sum(axis=0)
    # A day on which the chain is shut still counts for a little, so that a row for it alone has a share.
    pattern = np.maximum(pattern, 1e-6 * pattern.max()) if pattern.any() else np.ones(cycle)
    running = np.append(0, pattern.cumsum())

    def weight(first: np.ndarray, end: np.ndarray) -> np.ndarray:
        (weeks_before, begun), (weeks_by, ended) = (np.divmod(each - start, cycle) for each in (first, end))
        return (weeks_by - weeks_before) * running[-1] + (running[ended] - running[begun])

    first = np.where(choices.first == SINCE_EVER, start, choices.first)
    end = np.where(choices.last == FOR_EVER, stop, choices.last + 1)
    return ratio(weight(first.clip(start, stop), end.clip(start, stop)), weight(first, end)).clip(0, 1)
