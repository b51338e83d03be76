"""Running a job again: unchanged, interrupted, refused, or for an earlier date."""

from pathlib import Path

import pytest

from rayforecast import Job, PublishRefused, open_run
from rayforecast.api import prepare
from rayforecast.pipeline import commands, connection, pipeline
from rayforecast.platform.runtime.progress import Progress
from tests.support.runs import sales_table

pytestmark = pytest.mark.slow

SALES = sales_table(["a", "b"], periods=120)


def run(output, sales=SALES, force=False, **settings):
    data = {"sales": sales, "date": "date", "keys": ["store", "item"], "target": "units"}
    job = prepare(Job(data=data, output=str(output), **{"horizon": 7, "models": ["ets"], **settings}))
    return commands.run(job, Progress(silent=True), force, connection.inline)


def fail(*_):
    raise InterruptedError


def test_when_nothing_changed_then_nothing_is_published_and_no_scratch_is_left(tmp_path):
    first, second = run(tmp_path), run(tmp_path)
    assert (first.state, second.state, second.run_id) == ("latest", "unchanged", first.run_id)
    assert list(Path(tmp_path, "work").iterdir()) == []
    assert run(tmp_path, seed=1).state == run(tmp_path, SALES.assign(units=SALES.units + 1)).state == "latest"


def test_when_a_run_is_interrupted_then_only_the_same_job_reuses_its_stages(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(pipeline, "forecast_series", fail)
        with pytest.raises(InterruptedError):
            run(tmp_path)
    assert not (tmp_path / "latest.json").exists()
    monkeypatch.setattr(pipeline, "ingest", fail)
    with pytest.raises(InterruptedError):
        run(tmp_path, horizon=8)
    assert run(tmp_path).state == "latest"


def test_when_the_last_day_is_partly_loaded_then_the_run_is_kept_and_force_publishes(tmp_path):
    sales = sales_table([f"i{number}" for number in range(30)], periods=120)
    good = run(tmp_path, sales[sales.date < sales.date.max()])
    partial = sales[(sales.date < sales.date.max()) | (sales.item < "i15")]
    with pytest.raises(PublishRefused, match=r"(?s)min_last_period.*--force"):
        run(tmp_path, partial)
    assert open_run(tmp_path).id == good.run_id
    assert len(list(Path(tmp_path, "runs").glob("*/report.html"))) == 2
    forced = run(tmp_path, partial, force=True)
    assert open_run(tmp_path).id == forced.run_id
    assert any("Published by force" in warning for warning in forced.manifest["warnings"])


def test_when_unchanged_input_is_too_old_then_the_job_is_refused(tmp_path):
    run(tmp_path)
    with pytest.raises(PublishRefused, match="max_input_age_hours"):
        run(tmp_path, publish={"max_input_age_hours": 1e-9})


def test_when_the_cutoff_is_older_then_the_run_is_a_backfill(tmp_path):
    newer, older = run(tmp_path), run(tmp_path, cutoff="2024-04-01")
    assert (older.state, open_run(tmp_path).id) == ("backfill", newer.run_id)
    assert len(open_run(tmp_path, older.run_id).forecasts()) == 4 * 7


def test_when_an_old_manifest_is_damaged_then_a_new_run_is_still_published(tmp_path):
    old, _ = run(tmp_path), run(tmp_path, seed=1)
    (tmp_path / "runs" / old.run_id / "manifest.json").write_text("{")
    assert run(tmp_path, seed=2, publish={"keep_runs": 1}).state == "latest"
