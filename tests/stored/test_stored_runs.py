"""Runs that earlier releases stored must open whole, and forecast as they did."""

import json
import shutil
from pathlib import Path

import pandas as pd
import pytest

from rayforecast import Job, JobError, open_run, scenario
from rayforecast.pipeline import commands, connection
from rayforecast.platform.runtime.progress import Progress
from rayforecast.platform.storage.runs import FORMAT_VERSION

MODELS = {"transformer", "pcan", "sdpanet", "stanet", "asfc", "seasonal_naive", "ets", "croston"}
SAMPLES = {
    "format-1": (MODELS, 1e-3),
    "format-2": ({*MODELS, "mlp", "lightgbm"}, 0.08),
    "format-2-weekly": ({"pooled", "ets"}, 0.05),
    "format-3": ({*MODELS, "mlp", "lightgbm", "pooled", "regression"}, 1e-3),
}
"""Each sample's models, and the share by which its forecasts may differ today. Effects are estimated afresh
from the sales and are not stored, so a better estimate moves the forecasts of a run that uses them."""


@pytest.fixture(params=SAMPLES)
def job(request, tmp_path):
    return Job.load(
        shutil.copytree(Path(__file__).parent / request.param, tmp_path / request.param) / "job.yaml"
    )


def predict(job):
    return commands.predict(job, Progress(silent=True), connect=connection.inline)


def distance(table, stored, column="mean"):
    return (table[column] - stored[column]).abs().sum() / stored[column].abs().sum()


def test_when_a_format_is_current_then_it_has_a_sample():
    assert f"format-{FORMAT_VERSION}" in SAMPLES


def test_when_a_stored_run_is_opened_then_it_is_whole_and_its_models_forecast_the_same(job):
    stored, (models, tolerance) = open_run(job.output), SAMPLES[Path(job.output).parent.name]
    assert len(stored.forecasts()) == stored.manifest["counts"]["forecast_rows"]
    assert set(stored.scores().model) == {*models, "seasonal_naive", "blend"}
    assert all(stored.manifest["models"]["weights"][name] > 0.05 for name in models)
    again = open_run(job.output, predict(job).run_id)
    assert again.id != stored.id
    assert distance(again.forecasts(), stored.forecasts()) < tolerance
    assert distance(again.forecasts(), stored.forecasts(), "p90") < max(tolerance, 0.005)
    assert distance(again.aggregates("store"), stored.aggregates("store")) < tolerance
    if job.lead_times:
        assert distance(again.lead_times(), stored.lead_times()) < tolerance
    if job.explain:
        assert distance(again.drivers(), stored.drivers(), "base") < tolerance


@pytest.mark.parametrize("job", ["format-2-weekly"], indirect=True)
def test_when_a_stored_run_is_given_a_scenario_then_it_answers_to_the_price(job):
    plan = pd.read_parquet(job.data.sales).query("units.isna() and item == 0")
    cheaper = plan[["store", "item", "date"]].assign(price=0.9 * plan.price)
    found = scenario(job, cheaper, name="cheaper", quiet=True).groupby("item")[["mean", "baseline"]].sum()
    assert (found["mean"] / found.baseline).tolist() == pytest.approx([0.9**-1.5] + [1] * 5, rel=0.05)


def test_when_a_run_has_a_newer_format_then_it_is_refused(job):
    manifest = Path(open_run(job.output).path, "manifest.json")
    manifest.write_text(json.dumps(json.loads(manifest.read_text()) | {"format_version": FORMAT_VERSION + 1}))
    for use in (lambda: open_run(job.output).manifest, lambda: predict(job)):
        with pytest.raises(JobError, match="Upgrade rayforecast"):
            use()
