"""Runs that earlier releases stored must open whole, and forecast as they did."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

from rayforecast import Job, JobError, open_run
from rayforecast.pipeline import commands, connection
from rayforecast.platform.runtime.progress import Progress
from rayforecast.platform.storage.runs import FORMAT_VERSION

MODELS = {"transformer", "pcan", "sdpanet", "stanet", "asfc", "seasonal_naive", "ets", "croston"}
MODELS_BY_FORMAT = {1: MODELS, 2: {*MODELS, "mlp", "lightgbm"}}


@pytest.fixture(params=range(1, FORMAT_VERSION + 1))
def job(request, tmp_path):
    shutil.copytree(Path(__file__).parent / f"format-{request.param}", tmp_path / "chain")
    return Job.load(tmp_path / "chain/job.yaml")


def predict(job):
    return commands.predict(job, Progress(silent=True), connect=connection.inline)


def test_when_a_stored_run_is_opened_then_it_is_whole_and_its_models_forecast_the_same(job, monkeypatch):
    # The calendar is estimated afresh, and is not stored. Format 2's sample was made without this rule.
    monkeypatch.setattr("rayforecast.effects.calendar.level_shifts.SEEN_BEFORE", np.inf)
    stored = open_run(job.output)
    assert len(stored.forecasts()) == stored.manifest["counts"]["forecast_rows"]
    models = MODELS_BY_FORMAT[stored.manifest["format_version"]]
    assert set(stored.scores().model) == {*models, "blend"}
    assert all(stored.manifest["models"]["weights"][name] > 0.05 for name in models)
    again = open_run(job.output, predict(job).run_id)
    assert again.id != stored.id
    np.testing.assert_allclose(again.forecasts()["mean"], stored.forecasts()["mean"], rtol=1e-3, atol=1e-4)
    np.testing.assert_allclose(
        again.aggregates("store")["mean"], stored.aggregates("store")["mean"], rtol=1e-3
    )
    assert (again.forecasts()["p90"] == stored.forecasts()["p90"]).mean() > 0.98


def test_when_a_run_has_a_newer_format_then_it_is_refused(job):
    manifest = Path(open_run(job.output).path, "manifest.json")
    manifest.write_text(json.dumps(json.loads(manifest.read_text()) | {"format_version": FORMAT_VERSION + 1}))
    for use in (lambda: open_run(job.output).manifest, lambda: predict(job)):
        with pytest.raises(JobError, match="Upgrade rayforecast"):
            use()
