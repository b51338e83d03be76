"""The peers' side of peers.py. It runs in their environment, and knows nothing of rayforecast.

It reads the job from FOLDER/job.json, and writes each task's forecasts and `peer.json` beside it.
"""

from __future__ import annotations

import argparse
import json
import time
from dataclasses import dataclass
from importlib.metadata import version
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow.dataset

GLOBAL_DAYS, LOCAL_DAYS = 1096, 364
"""The history that is given to a model of all series, and to a model of one."""
SAMPLE_ROWS = 1_000_000
"""Enough to grow full trees, whose size alone sets the cost of predicting."""
ID = "unique_id"


@dataclass(frozen=True)
class Data:
    """A row for each series and day, with labels as numbers."""

    keys: pd.DataFrame
    past: pd.DataFrame
    future: pd.DataFrame
    known: list[str]
    static: list[str]
    horizon: int

    @property
    def ahead(self) -> pd.DataFrame | None:
        return self.future[[ID, "ds", *self.known]] if self.known else None


def read(path: str, spec: dict[str, Any], wanted: list[str]) -> pd.DataFrame:
    source = pyarrow.dataset.dataset(path, format="csv" if path.endswith(".csv") else "parquet")
    table = source.to_table([name for name in source.schema.names if name in {*wanted, spec["date"]}])
    frame = table.to_pandas(strings_to_categorical=True, date_as_object=False)
    if spec["date"] in frame:
        frame["ds"] = frame.pop(spec["date"]).astype("datetime64[ns]")
    return frame


def load(job: dict[str, Any], covariates: bool) -> Data:
    spec, horizon = job["data"], job["horizon"]
    keys, target, known = spec["keys"], spec["target"], spec["known"] if covariates else []
    static = list(dict.fromkeys(filter(None, [*keys, *spec["static"], *spec["categories"], spec["brand"]])))
    every_row = read(spec["sales"], spec, [*static, target, *known])
    sales = every_row[every_row[target].notna()]
    cutoff = pd.Timestamp(job["cutoff"] or sales.ds.max())
    sales = sales[sales.ds <= cutoff]
    ids = sales.groupby(keys, observed=True).ngroup().to_numpy()
    series = sales.iloc[np.unique(ids, return_index=True)[1]].filter(static).reset_index(drop=True)

    first = max(sales.ds.min(), cutoff - pd.Timedelta(days=(GLOBAL_DAYS if covariates else LOCAL_DAYS) - 1))
    days, day = (cutoff - first).days + 1 + horizon, (sales.ds - first).dt.days.to_numpy()
    sold = np.bincount((ids * days + day)[day >= 0], sales[target].to_numpy()[day >= 0], len(series) * days)
    rows, columns = np.nonzero(np.arange(days) >= pd.Series(day).groupby(ids).min().to_numpy()[:, None])
    dates = pd.date_range(first, periods=days, unit="ns").to_numpy()
    long = pd.DataFrame(
        {ID: rows, "ds": dates[columns], "y": sold[rows * days + columns].clip(0).astype("f4")}
    )
    if covariates:
        tables = [read(path, spec, [*static, *known]) for path in spec["tables"]]
        long = joined(long, series, [*tables, every_row.filter([*keys, "ds", *known])], known, static)
    history = long.ds <= cutoff
    return Data(series[keys], long[history], long[~history], known, static, horizon)


def joined(
    long: pd.DataFrame, series: pd.DataFrame, tables: list[pd.DataFrame], known: list[str], static: list[str]
) -> pd.DataFrame:
    """Labels become numbers first, so that the large joins are on integers."""
    for table in tables:
        if "ds" not in table:
            series = series.merge(table, how="left")
    labels = {name: pd.Index(series[name].drop_duplicates().tolist()) for name in static}
    for name, index in labels.items():
        long[name] = index.get_indexer(series[name]).astype("i4")[long[ID]]
    for table in tables:
        if "ds" in table and table.columns.intersection(known).size:
            on = [name for name in static if name in table]
            coded = table.assign(**{name: labels[name].get_indexer(table[name]).astype("i4") for name in on})
            long = long.merge(coded.drop_duplicates([*on, "ds"]), how="left", on=[*on, "ds"])
    for name in known:
        column = (
            long[name]
            if pd.api.types.is_numeric_dtype(long[name])
            else long[name].astype("category").cat.codes
        )
        long[name] = column.astype("f4").fillna(0)
    return long


def ets(data: Data, args: argparse.Namespace) -> pd.DataFrame:
    from statsforecast import StatsForecast
    from statsforecast.models import AutoETS, Naive

    engine = StatsForecast([AutoETS(7, "ANA")], "D", n_jobs=args.cores, fallback_model=Naive())
    return engine.forecast(h=data.horizon, df=data.past, level=[80])


def trained_lightgbm(past: pd.DataFrame, static: list[str], cores: int) -> Any:
    from lightgbm import LGBMRegressor
    from mlforecast import MLForecast
    from mlforecast.lag_transforms import ExpandingMean, RollingMean, SeasonalRollingMean

    trees = {"n_estimators": 400, "num_leaves": 127, "min_child_samples": 100, "colsample_bytree": 0.7}
    loss = {"objective": "tweedie", "tweedie_variance_power": 1.2, "learning_rate": 0.05}
    engine = MLForecast(
        models=[LGBMRegressor(**trees, **loss, n_jobs=cores, verbose=-1)],
        freq="D",
        lags=[1, 2, 3, *range(7, 29, 7)],
        lag_transforms={
            1: [ExpandingMean(), *(RollingMean(size, 1) for size in (7, 28, 91))],
            7: [SeasonalRollingMean(7, size, 1) for size in (4, 12)],
        },
        date_features=["dayofweek", "day", "month", "dayofyear"],
        num_threads=cores,
    )
    return engine.fit(past, static_features=static, dropna=False)


def lightgbm(data: Data, args: argparse.Namespace) -> pd.DataFrame:
    return trained_lightgbm(data.past, data.static, args.cores).predict(data.horizon, X_df=data.ahead)


def fit_sample(data: Data, args: argparse.Namespace) -> None:
    sample = data.past[data.past[ID] % -(-len(data.past) // SAMPLE_ROWS) == 0]
    trained_lightgbm(sample, data.static, args.cores).save(args.folder / "lightgbm")


def predict(data: Data, args: argparse.Namespace) -> pd.DataFrame:
    from mlforecast import MLForecast

    return MLForecast.load(args.folder / "lightgbm").predict(data.horizon, new_df=data.past, X_df=data.ahead)


def nhits(data: Data, args: argparse.Namespace) -> pd.DataFrame:
    import torch
    from neuralforecast import NeuralForecast
    from neuralforecast.losses.pytorch import MQLoss
    from neuralforecast.models import NHITS

    torch.set_num_threads(args.cores)
    quiet = dict.fromkeys(
        ["logger", "enable_progress_bar", "enable_model_summary", "enable_checkpointing"], False
    )
    network = NHITS(
        h=data.horizon,
        input_size=max(3 * data.horizon, 56),
        futr_exog_list=data.known or None,
        mlp_units=[[256, 256]] * 3,
        loss=MQLoss(level=[80]),
        max_steps=args.nhits_steps,
        start_padding_enabled=True,
        **quiet,
    )
    engine = NeuralForecast([network], "D", local_scaler_type="standard")
    engine.fit(data.past[[ID, "ds", "y", *data.known]])
    return engine.predict(futr_df=data.ahead)


TASKS = {task.__name__: task for task in (ets, lightgbm, fit_sample, predict, nhits)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("tasks", nargs="+", choices=list(TASKS))
    parser.add_argument("--cores", type=int, required=True)
    parser.add_argument("--nhits-steps", type=int, required=True)
    args, started = parser.parse_args(), time.perf_counter()
    data = load(json.loads((args.folder / "job.json").read_text()), covariates=args.tasks != ["ets"])
    loading, rows = time.perf_counter() - started, {}
    for task in args.tasks:
        if (forecast := TASKS[task](data, args)) is not None:
            forecast.join(data.keys, on=ID).drop(columns=ID).to_parquet(args.folder / f"{task}.parquet")
            rows[task] = len(forecast)
    names = ("statsforecast", "mlforecast", "lightgbm", "neuralforecast")
    versions = ", ".join(f"{name} {version(name)}" for name in names if find_spec(name))
    told = {"loading_seconds": loading, "rows": rows, "versions": versions}
    (args.folder / "peer.json").write_text(json.dumps(told))


if __name__ == "__main__":
    main()
