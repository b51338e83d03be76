"""`estimates/`: a large daily `run` keeps what its effects learnt, and `predict` takes it up for some weeks.

A night then fits only what the new days can change: levels, life cycles and one-offs. Shards differ from
night to night, so estimates are found by series. A shard whose history has been restated learns all anew.
"""

from __future__ import annotations

import zlib
from dataclasses import dataclass
from datetime import date, timedelta
from functools import partial

import numpy as np

from rayforecast.data.ingest.codes import key_hashes
from rayforecast.errors import Damaged
from rayforecast.panel.dataset import Dataset
from rayforecast.panel.estimates import Estimates
from rayforecast.panel.linked import LinkedPanel
from rayforecast.panel.panel import Panel
from rayforecast.platform.runtime.workers import Workers
from rayforecast.platform.storage.folder import Folder
from rayforecast.platform.storage.shards import shard_name

FOLDER = "estimates"
LIFE_DAYS = 35
"""For this long after `run`, they are used. A job that trains monthly never goes past it."""
SETTLING_DAYS = 14
"""Late files still change the last days before a cutoff, so those do not count as restated."""
BLOCK_DAYS, BLOCKS = 28, 65
RESTATED_SHARE, RESTATED_UNITS = 0.1, 2
"""A series is restated if the sales of some block have moved by more than both of these."""
NEIGHBOURS = 15
"""A series that began after `run` takes the median of this many around it, which share its category."""
_SAMPLE = 8
_INDEX, _IDS, _SOLD, _PLANS = "index.safetensors", "/ids", "/sold", "/plans"


def keeps_estimates(dataset: Dataset) -> bool:
    return dataset.is_large and dataset.timeline.frequency.has_weekdays


@dataclass(frozen=True)
class EstimateStore:
    folder: Folder
    keys: list[str]
    learnt: date
    """The cutoff of the run that fills it."""
    cutoff: date
    """Today's."""
    filling: bool

    def serves(self, past: LinkedPanel) -> bool:
        """Never an origin before `learnt`, whose future the estimates have seen."""
        return self.learnt <= past.panel.timeline.cutoff <= self.cutoff

    def lacks(self, past: LinkedPanel) -> bool:
        return self.filling and not self.folder.has_arrays(_file(past.shard))

    def open(self, past: LinkedPanel) -> Estimates:
        ids = key_hashes(past.panel.series, self.keys)
        try:
            return Estimates(ids, self._own(past.shard) if self.filling else self._earlier(past.panel, ids))
        except (FileNotFoundError, Damaged):  # They only save time.
            return Estimates(ids)

    def close(self, past: LinkedPanel, estimates: Estimates) -> None:
        if self.lacks(past):
            arrays = estimates.used | _outline(past.panel, self.learnt) | {_IDS: estimates.ids}
            self.folder.write_arrays(_file(past.shard), arrays, compress=True)

    def _own(self, shard: int) -> dict[str, np.ndarray]:
        """What an earlier stage of this run learnt."""
        return {name: each for name, each in self.folder.read_arrays(_file(shard)).items() if name[0] != "/"}

    def _earlier(self, panel: Panel, ids: np.ndarray) -> dict[str, np.ndarray]:
        stored, found = self._rows(ids)
        if not found.any():
            return {}
        now = _outline(panel, self.learnt)
        sold, plans = now[_SOLD][found], now[_PLANS][found]
        moved = np.abs(sold - stored[_SOLD]) > np.maximum(RESTATED_SHARE * stored[_SOLD], RESTATED_UNITS)
        if moved.any() or now[_SOLD][~found].any() or not np.allclose(plans, stored[_PLANS], 1e-9, 1e-6):
            return {}
        return {name: _with_new_series(each, found) for name, each in stored.items() if name[0] != "/"}

    def _rows(self, ids: np.ndarray) -> tuple[dict[str, np.ndarray], np.ndarray]:
        """The stored rows of those of `ids` that have any, and bool [N] of which those are.

        The index has a sample of each stored shard. One that holds only a few of `ids` lies next to a match.
        """
        samples = self.folder.read_arrays(_INDEX)[_IDS]
        likely = np.flatnonzero(np.isin(samples, ids).any(axis=1)).tolist()
        beside = sorted({shard + side for shard in likely for side in (-1, 1)} - {-1, len(samples), *likely})
        parts, places, found = [], [], np.zeros(len(ids), bool)
        for shard in likely + beside:
            if found.all():
                break
            arrays = self.folder.read_arrays(_file(shard))
            _, ours, theirs = np.intersect1d(ids, arrays[_IDS], return_indices=True)
            if len(ours):
                found[ours] = True
                places.append(ours)
                parts.append({name: each[theirs] for name, each in arrays.items()})
        if not parts:
            return {}, found
        order, shared = np.argsort(np.concatenate(places)), set.intersection(*map(set, parts))
        return {name: np.concatenate([part[name] for part in parts])[order] for name in shared}, found

    def publish(self, run: Folder, shards: range, workers: Workers) -> None:
        samples = workers.tasks("Keeping estimates", partial(_copy, self.folder, run / FOLDER), shards)
        (run / FOLDER).write_arrays(_INDEX, {_IDS: np.stack(list(samples))}, compress=True)


def is_fresh(learnt: date, cutoff: date) -> bool:
    return learnt <= cutoff <= learnt + timedelta(LIFE_DAYS)


def _file(shard: int) -> str:
    return f"{shard_name(shard)}.safetensors"


def _copy(source: Folder, target: Folder, shard: int) -> np.ndarray:
    """Returns a sample of the shard's ids."""
    if not source.has_arrays(name := _file(shard)):
        return np.zeros(_SAMPLE, np.int64)
    target.write_arrays(name, arrays := source.read_arrays(name), compress=True)
    return arrays[_IDS][np.linspace(0, len(arrays[_IDS]) - 1, _SAMPLE).astype(int)]


def _outline(panel: Panel, learnt: date) -> dict[str, np.ndarray]:
    """Of the settled history at `learnt`: each block's sales, and a checksum of the known columns."""
    end = max(panel.timeline.length - (panel.timeline.cutoff - learnt).days - SETTLING_DAYS, 0)
    periods = slice(max(end - BLOCKS * BLOCK_DAYS, 0), end)
    ages = np.arange(end - periods.start)[::-1]
    sold = np.fmax(panel.sales[:, periods], 0) @ np.eye(BLOCKS, dtype=np.float32)[ages // BLOCK_DAYS]
    plans, weights = np.zeros(len(panel)), 2 + np.sin(np.square(ages, dtype=float))
    for column in panel.known.values():
        values = column.values[:, periods]
        values = np.where(np.isnan(values), np.float32(-1), values)
        if column.labels:
            numbers = [1 + zlib.crc32(label.encode()) % 9973 for label in column.labels]
            values = np.array([*numbers, 0], np.float32)[values.astype(int)]
        plans += np.einsum("ut,t->u", values, weights)[column.index]
    return {_SOLD: sold, _PLANS: plans}


def _with_new_series(stored: np.ndarray, found: np.ndarray) -> np.ndarray:
    """A row for every series, from the rows of those that were `found`. Ids of other series are left 0."""
    rows = np.zeros((len(found), *stored.shape[1:]), stored.dtype)
    rows[found], count = stored, min(NEIGHBOURS, len(stored))
    if stored.dtype.kind == "f" and not found.all():
        firsts = np.clip(found.cumsum()[~found] - count // 2, 0, len(stored) - count)
        firsts, same = np.unique(firsts, return_inverse=True)
        rows[~found] = np.median(stored[firsts[:, None] + np.arange(count)].astype(np.float32), axis=1)[same]
    return rows
