"""A model that has to see all shards before it can forecast one, as those of launches and of maps do."""

from __future__ import annotations

from abc import abstractmethod

from rayforecast.models.config import ModelConfig
from rayforecast.models.contract import Model
from rayforecast.platform.runtime.workers import Workers
from rayforecast.platform.storage.folder import Folder
from rayforecast.relations.prepared import Relations


class ChainWideModel(Model):
    """`prepare` leaves its results in `folder`, and `predict` reads them. It holds nothing large itself."""

    def __init__(self, config: ModelConfig, relations: Relations, folder: Folder) -> None:
        super().__init__(config)
        self.relations, self.dataset, self.spec = relations, relations.dataset, relations.spec
        self.folder = folder

    @abstractmethod
    def prepare(self, origins: list[int], workers: Workers) -> None: ...

    @property
    @abstractmethod
    def results(self) -> Folder:
        """What `predict` reads, which a run keeps for scenarios."""

    def publish(self, details: Folder) -> None:
        """Write the model's own tables, if it has any."""
