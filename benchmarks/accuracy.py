"""Scores a job, and each model in its blend, on origins that it has not seen.

    python benchmarks/accuracy.py FOLDER OUTPUT [--set KEY=YAML]...

FOLDER holds a job.yaml, its tables, and origins.json: a list of cutoffs. The job trains at the first
(`run`) and forecasts from the others with those models (`predict`). Runs that OUTPUT already has are used as
they are. A score is the mean over the origins. The models' own rows are not calibrated or reconciled.
"""

from __future__ import annotations

import argparse
import json
import tempfile
from collections import defaultdict
from datetime import date
from pathlib import Path

import numpy as np
import pandas as pd
from measure import COMMAND, show_hardware, show_table, timed

from rayforecast import Job, Run, open_run
from rayforecast.data.ingest.stage import ingest
from rayforecast.effects.chain import EffectChain
from rayforecast.forecasting.ensemble.calibration import finish_quantiles
from rayforecast.forecasting.evaluation.metrics import score_sums, scores, series_scale
from rayforecast.forecasting.members import Forecaster, Members
from rayforecast.models.forecast import Forecast
from rayforecast.panel.dataset import Dataset
from rayforecast.panel.frequency import Frequency
from rayforecast.pipeline.provenance import learnt_before
from rayforecast.platform.runtime.workers import InlineWorkers
from rayforecast.platform.storage.folder import Folder
from rayforecast.platform.storage.runs import Output
from rayforecast.platform.storage.shards import read_shard
from rayforecast.relations.prepared import prepare_relations

LEVELS = (0.1, 0.5, 0.9)
WORKERS = InlineWorkers()


def run_at(
    job: Path, output: Path, origins: list[str], sets: list[str], retrain: int = 0, force: bool = False
) -> list[Run]:
    """Trains at every `retrain`-th origin, or else only at the first."""

    def found() -> dict[str, str]:
        return {run["cutoff"]: run["run"] for run in Output(str(output)).runs() if not run["refused"]}

    for origin in (origin for origin in origins if origin not in found()):
        options = [word for each in [*sets, f"cutoff={origin}"] for word in ("--set", each)]
        command = "predict" if origins.index(origin) % (retrain or len(origins)) else "run"
        timed([COMMAND, command, str(job), *options, *["--force"] * force], output / "log")
    return [open_run(output, found()[origin]) for origin in origins]


def all_sales(job: Job, end: date | None, folder: Folder) -> pd.DataFrame:
    """Series by date, up to `end`."""
    spec = job.data.model_dump(include={"sales", "date", "keys", "target", "frequency", "missing", "format"})
    dataset = ingest(Job(data=spec, horizon=1, cutoff=end, output=job.output), folder, WORKERS)
    sales = np.concatenate([read_shard(dataset, shard).sales for shard in dataset.shards])
    dates = dataset.timeline.dates(np.arange(dataset.timeline.length))
    return pd.DataFrame(sales, keys_of(dataset, job), dates.tolist())


def keys_of(dataset: Dataset, job: Job) -> pd.MultiIndex:
    keys = [read_shard(dataset, shard).series.select(job.data.keys).to_pandas() for shard in dataset.shards]
    return pd.MultiIndex.from_frame(pd.concat(keys))


def published(run: Run, job: Job) -> tuple[pd.MultiIndex, Forecast]:
    table = run.forecasts()
    keys = pd.MultiIndex.from_frame(table.loc[table.step == 1, job.data.keys].astype(str))
    values = table[["mean", "p10", "p50", "p90"]].to_numpy().reshape(len(keys), job.horizon, -1)
    return keys, Forecast(values[..., 0], values[..., 1:])


def member_forecasts(run: Run, job: Job, origins: list[date], folder: Folder) -> tuple[pd.MultiIndex, dict]:
    """Each member's forecasts from each origin."""
    learnt = learnt_before(Output(job.output), run.id)
    dataset = ingest(job.model_copy(update={"cutoff": origins[-1]}), folder / "shards", WORKERS)
    configs, names = learnt.ensemble.configs, learnt.ensemble.blend.members
    needs = {name: config.needs for name, config in configs.items()}
    relations = prepare_relations(dataset, job.data, needs, folder, folder / "cache", WORKERS)
    dates = dataset.timeline.dates(np.arange(dataset.timeline.length)).tolist()
    passed = [dates.index(origin) + 1 for origin in origins]
    members = Members(
        configs, learnt.files, relations, EffectChain(job.data, folder, learnt.ensemble.without)
    )
    members.prepare(passed, folder, WORKERS)
    forecaster = Forecaster(members, folder)
    found = {name: [] for name in names}
    for origin in passed:
        pasts = (relations.read(shard).until(origin) for shard in dataset.shards)
        parts = [forecaster(forecaster.adjust(past)).forecasts for past in pasts]
        joined = Forecast(*(np.concatenate(arrays, axis=1) for arrays in zip(*parts, strict=True)))
        for place, name in enumerate(names):
            found[name].append(joined.take(place))
    return keys_of(dataset, job), found


def measure(sales: pd.DataFrame, origin: date, forecast: Forecast, recent: int) -> list[float]:
    """A series weighs as much as it sold in the `recent` periods up to the origin."""
    passed = list(sales.columns).index(origin) + 1
    started = sales.iloc[:, :passed].notna().any(axis=1).to_numpy()
    history, actual = np.split(sales.to_numpy()[started, : passed + forecast.mean.shape[1]], [passed], axis=1)
    forecast, whole = forecast.take(started), bool((actual % 1 > 0).sum() == 0)
    forecast = forecast._replace(quantiles=finish_quantiles(forecast.quantiles, whole))
    kinds = np.zeros(len(actual), int)
    scale, volume = series_scale(history)[0], np.nansum(history[:, -recent:], axis=1)
    found = scores(score_sums(actual, forecast, LEVELS, scale, volume, None, kinds, 1)[0, 0], LEVELS)
    total_wape = np.abs(np.nansum(forecast.mean - actual, axis=0)).sum() / np.nansum(actual)
    return [found["rmsse"], found["wape"], found["wql"], total_wape, found["calibration"]]


def covered_periods(run: Run, sales: pd.DataFrame) -> list[bool]:
    """For each period with sales, whether the total lay within its band."""
    total = pd.read_parquet(f"{run.path}/details/levels/total.parquet").dropna(subset="mean")
    started = sales.loc[:, : date.fromisoformat(run.manifest["cutoff"])].notna().any(axis=1)
    actual = sales.loc[started, total.date].sum().to_numpy()
    return ((total.p10 <= actual) & (actual <= total.p90))[actual > 0].tolist()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("output", type=lambda text: Path(text).resolve())
    parser.add_argument("--set", action="append", default=[], dest="sets", metavar="KEY=YAML")
    args = parser.parse_args()
    sets = [*args.sets, f"output={json.dumps(str(args.output))}"]
    cutoffs = json.loads((args.folder / "origins.json").read_text())
    job, origins = Job.load(args.folder / "job.yaml", sets), list(map(date.fromisoformat, cutoffs))
    runs, found = run_at(args.folder / "job.yaml", args.output, cutoffs, sets), defaultdict(list)
    with tempfile.TemporaryDirectory() as scratch:
        sales = all_sales(job, None, Folder(scratch) / "all")
        keys, by_member = member_forecasts(runs[0], job, origins, Folder(scratch))
    recent = Frequency.of(job.data.frequency).recent
    for place, (origin, run) in enumerate(zip(origins, runs, strict=True)):
        series, values = published(run, job)
        found["published"].append(measure(sales.loc[series], origin, values, recent))
        for name, values in by_member.items():
            found[name].append(measure(sales.loc[keys], origin, values[place], recent))
    rows = [[name, *(f"{score:.4f}" for score in np.mean(each, axis=0))] for name, each in found.items()]
    show_table(["model", "rmsse", "wape", "wql", "total_wape", "calibration"], rows)
    covered = [day for run in runs for day in covered_periods(run, sales)]
    print(f"The total's p10-p90 band held {sum(covered)} of {len(covered)} periods with sales.")
    print(f"Weights: {runs[0].manifest['models']['weights']}")
    show_hardware()


if __name__ == "__main__":
    main()
