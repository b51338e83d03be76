"""Scores past forecasts against today's shards, in three rounds of tasks.

1. Each file of forecasts has its series looked up among today's shards.
2. Each piece of a rival's table has its rows sorted by shard.
3. Each shard reads its own rows of both, and returns sums.

The driver holds which files meet which shards, and the sums.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import pyarrow as pa

from rayforecast.errors import DataError, RayforecastError
from rayforecast.forecasting.accuracy.directory import SeriesDirectory
from rayforecast.forecasting.accuracy.past import UNREADABLE, Past, unreadable
from rayforecast.forecasting.accuracy.rivals import Rival, RivalShard, read_rival
from rayforecast.forecasting.accuracy.tally import (
    ErrorSums,
    Grouping,
    GroupSums,
    ShardTally,
    moving_average,
    within_band,
)
from rayforecast.forecasting.evaluation.metrics import score_sums
from rayforecast.job.columns import UNADJUSTED
from rayforecast.job.compare import CUTOFF, MOVING_AVERAGE, PUBLISHED
from rayforecast.job.data import DataSpec
from rayforecast.panel.dataset import Dataset
from rayforecast.platform.runtime.workers import Workers
from rayforecast.platform.storage.checksums import save_arrays
from rayforecast.platform.storage.folder import Folder
from rayforecast.platform.storage.shards import read_shard

FILES_A_TASK = 4
_File = tuple[int, int]
"""A place in the list of pasts, and one in that past's files."""


@dataclass(frozen=True)
class Question:
    groupings: list[Grouping]
    """The sets of keys and attributes to sum by. `()` is the whole chain."""
    by_lag: bool = False
    lag: int | None = None
    periods: range = range(2**30)
    most_values: int | None = None
    """A grouping that has more groups than this is dropped."""
    in_full: frozenset[str] = frozenset()
    """The runs that also get every metric, over all their steps."""

    def asks(self, past: Past) -> np.ndarray:
        """Whether each of its steps is wanted."""
        within = (past.periods >= self.periods.start) & (past.periods < self.periods.stop)
        return within if self.lag is None else within & (past.steps + 1 == self.lag)

    def narrow(self, pasts: list[Past]) -> list[Past]:
        return [past.only(asked) for past in pasts if (asked := self.asks(past)).any()]


@dataclass
class Answer:
    pasts: list[Past] = field(default_factory=list)
    """Those that could be read."""
    sums: dict[Grouping, ErrorSums] = field(default_factory=dict)
    in_full: dict[str, np.ndarray] = field(default_factory=dict)
    """By run: `metrics.score_sums`, [1 + steps, sums]."""
    found: list[int] = field(default_factory=list)
    """For each of `pasts`, how many of its series are still in the sales."""
    unknown: int = 0
    """The rows left out since their sales say nothing of demand."""
    lacking: dict[str, int] = field(default_factory=dict)
    """For each rival that was scored, how many of the other rows it has no forecast for."""
    undated: list[str] = field(default_factory=list)
    """The rivals that do not say when their forecasts were made."""
    warnings: list[str] = field(default_factory=list)


@dataclass
class _ShardAnswer:
    tables: dict[Grouping, pa.Table] = field(default_factory=dict)
    in_full: dict[str, np.ndarray] = field(default_factory=dict)
    unknown: int = 0
    known: int = 0
    lacking: Counter[str] = field(default_factory=Counter)
    repeats: dict[str, tuple[int, int, int]] = field(default_factory=dict)
    failed: dict[int, str] = field(default_factory=dict)


@dataclass(frozen=True)
class _Join:
    """What the tasks share."""

    directory: SeriesDirectory
    pasts: list[Past]
    question: Question

    def locate(self, files: list[_File]) -> list[tuple[int, int, list[int]] | str]:
        """For each file, its number of series, how many are found, and in which shards; or else an error."""
        results: list[tuple[int, int, list[int]] | str] = []
        for number, file in files:
            past = self.pasts[number]
            try:
                series = past.keys(past.files[file], self.directory.keys)
            except UNREADABLE as error:
                results.append(str(error))
                continue
            places = self.directory.find(series, (file + 0.5) / len(past.files))
            self.directory.folder.write_bytes(f"{number}-{file}", save_arrays({"at": places}), durable=False)
            shards = places[0, places[0] >= 0]
            results.append((len(series), len(shards), np.unique(shards).tolist()))
        return results

    def score(self, overridden: bool, task: tuple[int, list[_File], dict[str, RivalShard]]) -> _ShardAnswer:
        (shard, files, stored), question, dataset = task, self.question, self.directory.dataset
        panel, answer, most = read_shard(dataset, shard), _ShardAnswer(), question.most_values
        rivals = {name: rows.read(dataset.timeline) for name, rows in stored.items()}
        answer.repeats = {name: (*own.first_repeat, own.repeated) for name, own in rivals.items()}
        groupings = [
            columns
            for columns in question.groupings
            if most is None or all(len(panel.series[name].unique()) <= most for name in columns)
        ]
        lags = max(int(past.steps[-1]) + 1 for past in self.pasts) * question.by_lag
        tally = ShardTally(panel.series, groupings, 2 + overridden + len(rivals), lags)
        by_code = panel.by_code()
        for number, file in files:
            past, places = self.pasts[number], self.directory.folder.read_arrays(f"{number}-{file}")["at"]
            theirs = np.flatnonzero(places[0] == shard)
            try:
                forecast, unadjusted = past.values(past.files[file], theirs)
            except UNREADABLE as error:
                answer.failed[number] = str(error)
                continue
            series, asked = places[1, theirs], question.asks(past)
            actual = (panel if past.of_backtest else by_code).sales[np.ix_(series, past.periods)]
            if past.run in question.in_full:
                zeros = np.zeros(len(series), int)
                about = zeros, zeros, None, zeros, 1, dataset.whole_numbers
                sums = score_sums(actual, forecast, past.quantiles, *about)[0]
                answer.in_full[past.run] = answer.in_full.get(past.run, 0) + sums
            if not asked.any():
                continue
            actual, mean = actual[:, asked], forecast.mean[:, asked]
            average = np.broadcast_to(moving_average(panel, past.origin)[series, None], actual.shape)
            others = {name: own.beside(past, len(panel))[series][:, asked] for name, own in rivals.items()}
            means = [mean, *[unadjusted[:, asked]] * overridden, average, *others.values()]
            covered = within_band(actual, forecast.quantiles[:, asked], dataset.whole_numbers)
            tally.add(series, past.steps[asked], actual, means, covered)
            known = ~np.isnan(actual) & ~np.isnan(mean)
            answer.known += int(known.sum())
            answer.unknown += int((np.isnan(actual) & ~np.isnan(mean)).sum())
            answer.lacking.update({name: int(np.isnan(own[known]).sum()) for name, own in others.items()})
        answer.tables = tally.tables()
        return answer


@dataclass(frozen=True)
class Hindsight:
    """Today's sales, and the rivals, for any forecasts to be scored against."""

    dataset: Dataset
    spec: DataSpec
    compare: Mapping[str, str]
    scratch: Folder
    workers: Workers
    strict: bool = False
    """Whether a rival's table that cannot be read is an error, and not a warning."""

    def answer(self, pasts: list[Past], question: Question) -> Answer:
        directory, warnings = SeriesDirectory(self.dataset, self.spec.keys, self.scratch), list[str]()
        if not pasts and not self.compare:
            return Answer()
        directory.build(self.workers)
        join = _Join(directory, pasts, question)
        files, found = self._locate(join, warnings)
        rivals = self._rivals(directory, question.narrow(pasts), warnings)
        # A damaged page, or a rival with no row in common, only shows while scoring, which then starts again.
        while found:
            answer, total = self._score(join, files, found, rivals)
            for number, error in total.failed.items():
                warnings.append(unreadable(pasts[number].run, error))
                del found[number]
            apart = [rival for rival in rivals if 0 < total.known == total.lacking[rival.name]]
            if not total.failed and not apart:
                return replace(answer, warnings=list(dict.fromkeys(warnings + answer.warnings)))
            if not total.failed:
                warnings += [_nothing_in_common(rival) for rival in apart]
                rivals = [rival for rival in rivals if total.lacking[rival.name] < total.known]
        return Answer(warnings=list(dict.fromkeys(warnings)))

    def _locate(self, join: _Join, warnings: list[str]) -> tuple[dict[int, list[_File]], dict[int, int]]:
        """The files that each shard has series in, and how many series each sound past still has."""
        every = [(number, file) for number, past in enumerate(join.pasts) for file in range(len(past.files))]
        batches = [every[first : first + FILES_A_TASK] for first in range(0, len(every), FILES_A_TASK)]
        results = [
            each for done in self.workers.tasks("Finding series", join.locate, batches) for each in done
        ]
        files, read, found, errors = defaultdict(list), Counter[int](), Counter[int](), {}
        for (number, file), result in zip(every, results, strict=True):
            if isinstance(result, str):
                errors[number] = result
                continue
            read[number] += result[0]
            found[number] += result[1]
            for shard in result[2]:
                files[shard].append((number, file))
        for number, past in enumerate(join.pasts):
            if read[number] != past.series:
                errors.setdefault(number, f"its files hold {read[number]:,} of its {past.series:,} series")
        warnings += [unreadable(join.pasts[number].run, error) for number, error in errors.items()]
        return files, {number: count for number, count in found.items() if number not in errors}

    def _rivals(self, directory: SeriesDirectory, pasts: list[Past], warnings: list[str]) -> list[Rival]:
        rivals = []
        for name, location in self.compare.items():
            try:
                rival, remarks = read_rival(name, location, self.spec, directory, pasts, self.workers)
            except RayforecastError as error:
                if not self.strict:
                    warnings.append(f"compare.{name} could not be read, so it was not scored. {error}")
                    continue
                if isinstance(error, DataError):
                    raise DataError(f"compare.{name}: {error}") from error
                raise
            warnings += remarks
            if rival.spans:
                rivals.append(rival)
            elif pasts:
                warnings.append(_nothing_in_common(rival))
        return rivals

    def _score(
        self, join: _Join, files: dict[int, list[_File]], found: dict[int, int], rivals: list[Rival]
    ) -> tuple[Answer, _ShardAnswer]:
        question, pasts = join.question, [join.pasts[number] for number in found]
        overridden, total = any(past.overridden for past in question.narrow(pasts)), _ShardAnswer()
        tasks = [
            (shard, [file for file in own if file[0] in found], {r.name: r.of_shard(shard) for r in rivals})
            for shard, own in sorted(files.items())
        ]
        sums = {columns: GroupSums(columns) for columns in question.groupings} if tasks else {}
        values = defaultdict[Grouping, set](set)
        for part in self.workers.tasks("Scoring against sales", partial(join.score, overridden), tasks):
            _add(total, part)
            for columns in list(sums):
                if (table := part.tables.get(columns)) is not None and question.most_values and columns:
                    values[columns].update(table.column(0).unique().to_pylist())
                if table is None or len(values[columns]) > (question.most_values or 0):
                    del sums[columns]
                else:
                    sums[columns].add(table)
        names = [PUBLISHED, *[UNADJUSTED] * overridden, MOVING_AVERAGE, *(rival.name for rival in rivals)]
        repeats = [(rival, *total.repeats[rival.name]) for rival in rivals if rival.name in total.repeats]
        answer = Answer(
            pasts,
            {columns: own.finish(names) for columns, own in sums.items()},
            total.in_full,
            list(found.values()),
            total.unknown,
            {rival.name: total.lacking[rival.name] for rival in rivals},
            [rival.name for rival in rivals if not rival.dated],
            [rival.repeats(count, piece, line) for rival, piece, line, count in repeats],
        )
        return answer, total


def _add(total: _ShardAnswer, part: _ShardAnswer) -> None:
    total.known += part.known
    total.unknown += part.unknown
    total.lacking.update(part.lacking)
    total.failed |= part.failed
    for run, sums in part.in_full.items():
        total.in_full[run] = total.in_full.get(run, 0) + sums
    for name, (piece, line, count) in part.repeats.items():
        if count:
            before = total.repeats.get(name, (piece, line, 0))
            total.repeats[name] = (*min(before[:2], (piece, line)), before[2] + count)


def _nothing_in_common(rival: Rival) -> str:
    needs = f"series, date and {CUTOFF}" if rival.dated else "series and date"
    return (
        f"compare.{rival.name} is not scored, since none of its rows has the {needs} of a forecast that is. "
        "Keep its past forecasts in that table too."
    )
