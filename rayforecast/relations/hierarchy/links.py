"""Gives each series its group's total sales and mean covariates, and its categories' and brand's sales."""

from __future__ import annotations

from functools import partial

import numpy as np

from rayforecast.job.data import DataSpec
from rayforecast.panel import grouping
from rayforecast.panel.dataset import Dataset
from rayforecast.panel.grouping import Arrays
from rayforecast.panel.linked import LinkedPanel
from rayforecast.panel.panel import Covariate
from rayforecast.platform.runtime.workers import Workers
from rayforecast.platform.storage.folder import Folder
from rayforecast.platform.storage.shards import read_demand
from rayforecast.relations.hierarchy import absence
from rayforecast.relations.hierarchy.rollup import Rollup

_PLAN = "links.json"


def link_shards(dataset: Dataset, spec: DataSpec, folder: Folder, workers: Workers, parents: bool) -> None:
    """Store what `read_linked` needs. `parents`: the sales of categories and brands too."""
    branches = [spec.categories[:depth] for depth in range(1, len(spec.categories) + 1)]
    branches += [[spec.brand]] if spec.brand else []
    plan: dict[str, list] = {"group": spec.group, "branches": branches if parents else []}
    rollups = _rollups(dataset, folder, plan)
    list(workers.tasks("Summing groups", partial(_sum_shard, dataset, rollups), dataset.shards))
    if len(dataset.shards) > 1:
        list(workers.tasks("Joining groups", Rollup.share, rollups))
    folder.write_json(_PLAN, plan)


def read_linked(dataset: Dataset, shard: int, folder: Folder) -> LinkedPanel:
    """A shard with its links, without subsets."""
    panel, plan = read_demand(dataset, shard), folder.read_json(_PLAN)
    by_group, *by_branch = _rollups(dataset, folder, plan)
    sums, index = by_group.full(shard), grouping.group_by(panel.series, by_group.columns).of
    numbers = [name for name, column in panel.known.items() if column.labels is None]
    parents = []
    for branch, source in zip(plan["branches"], by_branch, strict=True):
        groups = grouping.group_by(panel.series, source.columns)
        sales = _total(source.full(shard))
        sales[groups.labels[branch[-1]].is_null().to_numpy()] = np.nan
        parents.append(Covariate(sales, groups.of))
    return LinkedPanel(
        panel,
        total=Covariate(_total(sums), index),
        usual={name: Covariate(grouping.as_mean(sums[f"known/{name}"]), index) for name in numbers},
        parents=tuple(parents),
        shard=shard,
    )


def _total(sums: Arrays) -> np.ndarray:
    """A stock-out or a closure of some series must not look like a fall in the demand for the rest."""
    total = grouping.as_total(sums["sales"])
    if "absent" in sums:
        total *= absence.gain(sums["present"], sums["absent"])
    return total


def _rollups(dataset: Dataset, folder: Folder, plan: dict[str, list]) -> list[Rollup]:
    """The group's, then one for each branch within the group."""
    branches: list[list[str]] = [[], *plan["branches"]]
    return [
        Rollup(folder / str(number), list(dict.fromkeys([*plan["group"], *branch])), dataset.shards)
        for number, branch in enumerate(branches)
    ]


def _sum_shard(dataset: Dataset, rollups: list[Rollup], shard: int) -> None:
    panel = read_demand(dataset, shard)
    joins = grouping.joining_periods(panel.sales, panel.timeline.horizon)
    parts = absence.presence(panel.sales, absence.usual_sales(panel)) if panel.has_availability else {}
    for target in rollups:
        groups = grouping.group_by(panel.series, target.columns)
        sums = {"sales": grouping.sum_known(panel.sales, groups)}
        sums |= {name: groups.sum(part).astype(np.float32) for name, part in parts.items()}
        if target is rollups[0]:
            for name, column in panel.known.items():
                if column.labels is None:
                    sums[f"known/{name}"] = grouping.sum_covariate(column, groups, joins)
        target.write(shard, groups, sums)
