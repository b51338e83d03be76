"""`inputs/`: what the models saw, compressed, so that a scenario needs neither the data nor an ingest.

Only a job with known columns has anything to change, so only its runs keep this.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from itertools import chain

from pydantic import BaseModel

from rayforecast.errors import JobError
from rayforecast.forecasting.final import file_parts
from rayforecast.forecasting.inference import Inference
from rayforecast.forecasting.members import Members
from rayforecast.planning.ranges import Unseen, capped, counts_time, unseen_warnings
from rayforecast.platform.runtime.workers import Workers
from rayforecast.platform.storage.contents import check_contents
from rayforecast.platform.storage.folder import Folder
from rayforecast.platform.storage.shards import shard_name
from rayforecast.relations.prepared import Relations

FOLDER, _INDEX = "inputs", "inputs.json"
_FILES_A_TASK = 64


class StoredInputs(BaseModel):
    relations: Relations
    inference: Inference
    parts: list[list[int]]
    """The shards in each file of the run's forecasts."""

    @classmethod
    def read(cls, run: Folder, run_id: str) -> StoredInputs:
        folder = run / FOLDER
        check_contents(run, FOLDER, quick=True)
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

    @property
    def effects(self) -> Folder:
        """Format 2 has no such folder, so its effects are fitted again."""
        return Folder(self.inference.folder) / "effects"


def _keep_shard(members: Members, kept: StoredInputs, shard: int) -> list[Unseen]:
    shards = Folder(members.relations.dataset.folder), Folder(kept.relations.dataset.folder)
    _copy([(*shards, f"{shard_name(shard)}.{suffix}") for suffix in ("parquet", "safetensors")])
    members.effects.copy_to(kept.effects, linked := members.relations.read(shard))
    return [
        found
        for name, column in linked.panel.known.items()
        if name not in (members.relations.spec.price, members.relations.spec.open)
        for found in capped(name, column, True, linked.panel.timeline)
        if not counts_time(column)
    ]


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


def keep_inputs(members: Members, inference: Inference, run: Folder, workers: Workers) -> list[str]:
    """Returns warnings about the run's own plan."""
    relations = members.relations
    parts = [list(shards) for _, shards in file_parts(relations.dataset)]
    found = StoredInputs(relations=relations, inference=inference, parts=parts)
    kept = found.at((run / FOLDER).uri)
    unseen = list(
        workers.tasks("Keeping inputs", partial(_keep_shard, members, kept), relations.dataset.shards)
    )
    linking = ["links", *(f"subsets-{model}" for model in relations.subsets)]
    pairs = [(Folder(relations.folder) / name, Folder(kept.relations.folder) / name) for name in linking]
    made, stored = (members.chain_wide(Folder(each.folder)) for each in (inference, kept.inference))
    pairs += [(made[name].results, stored[name].results) for name in made]
    files = [file for pair in pairs for file in _files(*pair)]
    if files:
        batches = [files[first : first + _FILES_A_TASK] for first in range(0, len(files), _FILES_A_TASK)]
        list(workers.tasks("Keeping links", _copy, batches))
    (run / FOLDER).write_json(_INDEX, found.at(".").model_dump(mode="json"), sealed=True)
    return unseen_warnings(chain.from_iterable(unseen), "planned")
