"""`inputs/`: what the models saw, compressed, so that a scenario needs neither the data nor an ingest.

Only a job with known columns has anything to change, so only its runs keep this.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import numpy as np
from pydantic import BaseModel

from rayforecast.effects.calendar.adjustment import Adjustment
from rayforecast.effects.prices.response import PriceResponse
from rayforecast.errors import JobError
from rayforecast.forecasting.context import ShardContext
from rayforecast.forecasting.final import file_parts
from rayforecast.forecasting.inference import Inference
from rayforecast.forecasting.members import Members
from rayforecast.panel.linked import LinkedPanel
from rayforecast.platform.runtime.workers import Workers
from rayforecast.platform.storage.folder import Folder
from rayforecast.platform.storage.shards import shard_name
from rayforecast.relations.prepared import Relations

FOLDER, _INDEX = "inputs", "inputs.json"
_FILES_A_TASK = 64
_STEPS, _IGNORED, _KEPT_YEARS = 32, -128, 1.1
"""The calendar's past multipliers are kept as 32nds of their logs, for about a year. A scenario compares two
forecasts from the same history, so that is exact enough."""


class StoredInputs(BaseModel):
    relations: Relations
    inference: Inference
    parts: list[list[int]]
    """The shards in each file of the run's forecasts."""

    @classmethod
    def read(cls, run: Folder, run_id: str) -> StoredInputs:
        folder = run / FOLDER
        if not folder.exists(_INDEX):
            raise JobError(
                f"Run {run_id} did not keep the inputs that a scenario needs. With columns in data.known, "
                "`rayforecast predict` or `run` publishes one that does."
            )
        return cls.model_validate(folder.read_json(_INDEX)).at(folder.uri)

    def at(self, uri: str) -> StoredInputs:
        """With its files under `uri`, so that a run's folder can be moved."""
        dataset = self.relations.dataset.model_copy(update={"folder": f"{uri}/shards"})
        relations = self.relations.model_copy(update={"dataset": dataset, "folder": f"{uri}/relations"})
        inference = self.inference.model_copy(update={"folder": f"{uri}/forecast"})
        return StoredInputs(relations=relations, inference=inference, parts=self.parts)

    def context(self, members: Members, shard: int, linked: LinkedPanel) -> ShardContext:
        arrays = (Folder(self.inference.folder) / "contexts").read_arrays(shard_name(shard))
        codes, past = arrays["past"], np.ones_like(linked.panel.sales)
        values = np.exp(np.arange(256).astype(np.int8) / _STEPS).astype(np.float32)
        values[_IGNORED] = np.nan
        past[:, -codes.shape[1] :] = values[codes]
        adjustment = Adjustment(**{name: arrays[name] for name in Adjustment._fields} | {"past": past})
        launches = members.launches_of(shard, self.inference.origin)
        return ShardContext(PriceResponse.from_arrays(arrays), adjustment, launches)


def _keep_shard(source: Relations, kept: StoredInputs, shard: int) -> None:
    name, linked = shard_name(shard), source.read(shard)
    shards = Folder(source.dataset.folder), Folder(kept.relations.dataset.folder)
    _copy([(*shards, f"{name}.{suffix}") for suffix in ("parquet", "safetensors")])
    response, adjustment = source.effects(shard, linked.panel)
    past = np.broadcast_to(adjustment.past, linked.panel.sales.shape)
    logs = np.log(past[:, -round(_KEPT_YEARS * linked.panel.timeline.year) :])
    codes = np.nan_to_num(np.rint(_STEPS * logs).clip(-127, 127), nan=_IGNORED).astype(np.int8)
    arrays = adjustment._replace(past=codes)._asdict() | response.arrays()
    (Folder(kept.inference.folder) / "contexts").write_arrays(name, arrays, compress=True)


def _copy(files: list[tuple[Folder, Folder, str]]) -> None:
    for source, target, name in files:
        if name.endswith((".parquet", ".json")):
            target.write_bytes(name, source.read_bytes(name))
        else:
            target.write_arrays(name, source.read_arrays(name), compress=True)


def _files(source: Folder, target: Folder) -> Iterator[tuple[Folder, Folder, str]]:
    files = source.modified()
    for name in source.names():
        yield from [(source, target, name)] if name in files else _files(source / name, target / name)


def keep_inputs(relations: Relations, inference: Inference, run: Folder, workers: Workers) -> None:
    parts = [list(shards) for _, shards in file_parts(relations.dataset)]
    found = StoredInputs(relations=relations, inference=inference, parts=parts)
    kept = found.at((run / FOLDER).uri)
    list(workers.tasks("Keeping inputs", partial(_keep_shard, relations, kept), relations.dataset.shards))
    linking = ["links", *(f"subsets-{model}" for model in relations.subsets)]
    ready = ["launches/forecasts", *(f"cells/{model}/cells" for model in relations.maps)]
    pairs = [(Folder(relations.folder) / name, Folder(kept.relations.folder) / name) for name in linking]
    pairs += [(Folder(inference.folder) / name, Folder(kept.inference.folder) / name) for name in ready]
    files = [file for pair in pairs for file in _files(*pair)]
    if files:
        batches = [files[first : first + _FILES_A_TASK] for first in range(0, len(files), _FILES_A_TASK)]
        list(workers.tasks("Keeping links", _copy, batches))
    (run / FOLDER).write_bytes(_INDEX, found.at(".").model_dump_json().encode())
