"""The planner's stages, with their work sent to Ray."""

from contextlib import nullcontext

import pandas as pd
import pytest

from rayforecast import Job, Run
from rayforecast.api import prepare
from rayforecast.pipeline import commands
from rayforecast.platform.runtime.progress import Progress
from rayforecast.platform.runtime.workers import InlineWorkers
from tests.support.runs import sales_table


@pytest.mark.ray
def test_when_the_planners_keys_run_on_ray_then_the_tables_are_those_made_inline(tmp_path, ray_workers):
    sales = sales_table(["a", "b"], periods=90)
    sales["promo"] = (sales.date.dt.day % 9 == 0) * 1.0
    data = {"sales": sales, "date": "date", "keys": ["store", "item"], "target": "units", "known": ["promo"]}
    data["exclude"] = pd.DataFrame({"store": [1], "start": ["2024-01-10"], "end": ["2024-01-14"]})
    stock = sales[["store", "item"]].drop_duplicates().assign(on_hand=30)
    settings = {
        "models": ["regression", "ets"],
        "aggregates": [["store"]],
        "overrides": pd.DataFrame(
            {"item": ["a"], "start": ["2024-03-12"], "end": ["2024-03-20"], "percent": [50]}
        ),
        "rollups": ["week"],
        "compare": {"legacy": sales.rename(columns={"units": "forecast"}).drop(columns="promo")},
        "orders": {"stock": stock, "lead_time": 2, "review": 3, "service_level": 0.95},
    }

    def nights(name, workers):
        for command, cutoff in ((commands.run, "2024-03-10"), (commands.predict, "2024-03-17")):
            job = prepare(Job(data=data, horizon=7, cutoff=cutoff, output=str(tmp_path / name), **settings))
            done = command(job, Progress(silent=True), connect=lambda *_: nullcontext(workers))
        run = Run(done.output, done.run_id)
        tables = run.forecasts(), run.aggregates("store"), run.rollup("week"), run.orders()
        return *tables, pd.read_parquet(f"{run.path}/details/accuracy.parquet")

    for on_ray, inline in zip(nights("ray", ray_workers), nights("inline", InlineWorkers()), strict=True):
        assert len(inline)
        pd.testing.assert_frame_equal(on_ray, inline, rtol=1e-4)
