"""The blend's pretrained model forecasts the coarse levels too, each node as a series of its own.

Models that were trained on single series have never seen anything as smooth as a total, so are not asked.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from rayforecast.forecasting.aggregates.history import LevelHistory
from rayforecast.forecasting.members import Members
from rayforecast.panel.linked import LinkedPanel
from rayforecast.panel.panel import Covariate, Panel
from rayforecast.platform.storage.folder import Folder
from rayforecast.platform.storage.shards import read_shard

SHARE = 0.3
"""Of the direct forecast. Alone it trails the Gaussian process, but their errors differ."""
MOST_NODES = 100
MOST_COLUMNS = 12
"""Nodes times known columns. With more, the model is given their estimated effect, which costs nothing."""
_NODE = "node"


@dataclass(frozen=True)
class PretrainedLevels:
    members: Members
    name: str

    @classmethod
    def among(cls, members: Members) -> PretrainedLevels | None:
        names = [name for name, config in members.configs.items() if config.needs.pretrained]
        return cls(members, names[0]) if names else None

    def averaged(
        self, direct: np.ndarray, history: LevelHistory, origins: list[int], folder: Folder
    ) -> np.ndarray:
        """A weighted mean of `direct` [nodes, origins, H] and the model's forecasts, where it has any."""
        if len(direct) > MOST_NODES:
            return direct
        panel, config, spec = (
            self._panel(history),
            self.members.configs[self.name],
            self.members.relations.spec,
        )
        options = {"share": 1.0, "covariates": len(panel) * len(panel.known) <= MOST_COLUMNS}
        config = config.model_copy(update={"options": config.options | options})
        model = replace(self.members, configs={self.name: config}).load(self.name)
        roles = {"keys": [_NODE], "known": list(panel.known), "group": [], "categories": [], "static": []}
        roles_of_one = {
            "price": None,
            "brand": None,
            "holidays": spec.holidays if isinstance(spec.holidays, str) else None,
        }
        effects = replace(
            self.members.effects, roles=spec.model_copy(update=roles | roles_of_one), folder=folder, kept=None
        )
        found = direct.copy()
        for place, origin in enumerate(origins):
            past = LinkedPanel.alone(panel.until(origin))
            adjusted = effects.fit(past).remove(past)
            given = model.predict(adjusted.linked)
            served = True if given.served is None else given.served[:, None]
            # A direct forecast of nothing is a closure, which the model knows less about.
            mean, own = given.forecast.times(*adjusted.restoring()).mean, direct[:, place]
            found[:, place] = np.where(served & (own > 0), own + SHARE * (mean - own), own)
        return found

    def _panel(self, history: LevelHistory) -> Panel:
        """With the labels that all series share, such as holidays, and each node's mean of the numbers."""
        dataset, nodes = self.members.relations.dataset, np.arange(len(history.sales), dtype=np.int32)
        known = {
            name: Covariate(column.values, 0 * nodes, column.labels)
            for name, column in read_shard(dataset, 0).known.items()
            if column.labels and len(column.values) == 1
        }
        for place, values in enumerate(np.nan_to_num(history.numbers).swapaxes(0, 1)):
            known[f"\x1f{place}"] = Covariate(values, nodes)
        return Panel(
            dataset.timeline, pa.table({_NODE: nodes.astype(str)}), history.sales.astype(np.float32), known
        )
