"""Panels in storage: a Parquet file of series and a safetensors file of arrays."""

from __future__ import annotations

import json

import pyarrow as pa

from rayforecast.effects.chain import as_demand
from rayforecast.panel.dataset import Dataset
from rayforecast.panel.panel import Covariate, Panel, Succession
from rayforecast.panel.timeline import Timeline
from rayforecast.platform.storage.folder import Folder


def shard_name(shard: int) -> str:
    return f"{shard:05d}"


def write_panel(folder: Folder, name: str, panel: Panel) -> None:
    arrays = {"sales": panel.sales}
    described = []
    for role, columns in (("known", panel.known), ("observed", panel.observed)):
        for column, covariate in columns.items():
            arrays[f"values/{column}"], arrays[f"index/{column}"] = covariate.values, covariate.index
            described.append([role, column, covariate.labels])
    for flag, values in (("open", panel.open), ("listed", panel.listed)):
        if values is not None:
            arrays[f"{flag}/values"], arrays[f"{flag}/index"] = values.values, values.index
    for kind, aside in (("stocked_out", panel.stocked_out), ("excluded", panel.excluded)):
        if aside is not None:
            arrays[kind] = aside
    if panel.succession:
        arrays |= {f"succession/{field}": each for field, each in vars(panel.succession).items()}
    folder.write_arrays(f"{name}.safetensors", arrays)
    folder.write_table(
        f"{name}.parquet", panel.series.replace_schema_metadata({"covariates": json.dumps(described)})
    )


def read_panel(folder: Folder, name: str, timeline: Timeline) -> Panel:
    series = folder.read_table(f"{name}.parquet")
    arrays = folder.read_arrays(f"{name}.safetensors")
    roles: dict[str, dict[str, Covariate]] = {"known": {}, "observed": {}}
    for role, column, labels in json.loads(series.schema.metadata[b"covariates"]):
        roles[role][column] = Covariate(
            arrays[f"values/{column}"], arrays[f"index/{column}"], None if labels is None else tuple(labels)
        )
    is_open, listed = (
        Covariate(arrays[f"{flag}/values"], arrays[f"{flag}/index"]) if f"{flag}/index" in arrays else None
        for flag in ("open", "listed")
    )
    succession = {key.split("/")[1]: each for key, each in arrays.items() if key.startswith("succession/")}
    return Panel(
        timeline,
        series.replace_schema_metadata(None),
        arrays["sales"],
        roles["known"],
        roles["observed"],
        is_open,
        listed,
        arrays.get("stocked_out"),
        excluded=arrays.get("excluded"),
        succession=Succession(**succession) if succession else None,
    )


def read_shard(dataset: Dataset, shard: int) -> Panel:
    return read_panel(Folder(dataset.folder), shard_name(shard), dataset.timeline)


def read_demand(dataset: Dataset, shard: int) -> Panel:
    """The shard as forecasts are made from it. `read_shard` gives it as it was recorded."""
    return as_demand(read_shard(dataset, shard))


def read_series(dataset: Dataset, shard: int) -> pa.Table:
    """A shard's keys and attributes, without its arrays."""
    return Folder(dataset.folder).read_table(f"{shard_name(shard)}.parquet").replace_schema_metadata(None)
