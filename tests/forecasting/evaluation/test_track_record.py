import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from rayforecast import PublishRefused
from rayforecast.data.ingest.series import layout
from rayforecast.forecasting import final as writing
from rayforecast.forecasting.accuracy import directory, stage
from rayforecast.forecasting.evaluation import track_record
from tests.support.runs import publish, sales_table

SALES = sales_table(list("abcdef"), periods=50)
QUICK = {"models": ["seasonal_naive"], "backtest": {"origins": 0}}


def until(day, output, sales=SALES, **settings):
    return publish(sales, output, cutoff=f"2024-02-{day:02d}", **QUICK, **settings)


def details(run, name):
    return pd.read_parquet(f"{run.path}/details/{name}")


@pytest.mark.parametrize("a_task", [1, 40])
def test_when_series_and_settings_have_changed_then_scores_equal_a_pandas_join(tmp_path, monkeypatch, a_task):
    monkeypatch.setattr(directory, "SHARDS_A_BLOCK", a_task)
    monkeypatch.setattr(stage, "FILES_A_TASK", a_task)
    monkeypatch.setattr(layout, "SHARD_SERIES", 4)
    monkeypatch.setattr(writing, "FILE_ROWS", 80)
    old = until(5, tmp_path, SALES[SALES.item != "a"], horizon=10, quantiles=[0.25, 0.5, 0.75])
    assert len(list(Path(old.path, "forecasts").iterdir())) > 1
    # An item has come and one has gone, some sales are unknown, and the keys have another order and type.
    now = SALES[SALES.item != "d"].drop(index=SALES.index[::11], errors="ignore").astype({"store": str})
    new = until(11, tmp_path, now, data={"keys": ["item", "store"], "missing": "unknown"})
    rows = old.forecasts().astype({"store": str}).merge(now[now.date <= "2024-02-11"])
    sold = rows.units.sum()
    errors = {q: rows.units - rows[f"p{q * 100:.0f}"] for q in (0.25, 0.5, 0.75)}
    expected = {
        "run": old.id,
        "cutoff": "2024-02-05",
        "horizon": 10,
        "periods": 6,
        "series": 8,
        "series_gone": 2,
        "wape": errors[0.5].abs().sum() / sold,
        "bias": rows["mean"].sum() / sold - 1,
        "wql": 2 * np.mean([np.maximum(q * e, (q - 1) * e).sum() for q, e in errors.items()]) / sold,
        "coverage": rows.units.between(rows.p25.round(), rows.p75.round()).mean(),
        "band": 0.5,
        "rmae": (rows["mean"] - rows.units).abs().sum() / sold,
    }
    assert new.manifest["track_record"] == [pytest.approx(expected, abs=1e-5)]
    stored = details(new, track_record.SCORES).astype({"cutoff": str})
    assert stored.to_dict("records") == pd.DataFrame(new.manifest["track_record"]).drop(
        columns="rmae"
    ).to_dict("records")
    totals, by_date = details(new, track_record.TOTALS), rows.groupby("date")[["mean", "units"]].sum()
    assert list(totals.date) == list(by_date.index.date)
    np.testing.assert_allclose(totals[["forecast", "actual"]], by_date, rtol=1e-5)


def test_when_runs_are_refused_replaced_later_or_of_other_keys_then_they_are_not_scored(tmp_path):
    assert until(3, tmp_path, seed=1).manifest["track_record"] == []
    kept = until(3, tmp_path)
    with pytest.raises(PublishRefused):
        until(4, tmp_path, force=False, publish={"max_input_age_hours": 1e-12})
    until(5, tmp_path, data={"keys": ["item"]})
    until(6, tmp_path, SALES.rename(columns={"units": "revenue"}), data={"target": "revenue"})
    until(12, tmp_path)
    (tmp_path / "runs/2024-02-07_unfinished").mkdir()
    backfill = until(9, tmp_path).manifest
    assert [(row["run"], row["periods"]) for row in backfill["track_record"]] == [(kept.id, 6)]
    assert not any("could not be read" in warning for warning in backfill["warnings"])


def test_when_runs_are_nightly_then_a_few_are_scored_back_to_a_whole_horizon(tmp_path, monkeypatch):
    monkeypatch.setattr(track_record, "MOST_RUNS", 3)
    runs = [until(day, tmp_path, horizon=5) for day in range(1, 8)]
    assert [row["periods"] for row in runs[-1].manifest["track_record"]] == [5, 3, 1]


@pytest.mark.parametrize(
    "damage",
    [
        lambda run: shutil.rmtree(run / "forecasts"),
        lambda run: (run / "forecasts/part-00000.parquet").write_bytes(b"cut short"),
        lambda run: (run / "manifest.json").write_text(
            json.dumps(json.loads((run / "manifest.json").read_text()) | {"totals": None})
        ),
    ],
)
def test_when_an_earlier_run_is_unreadable_then_it_is_a_warning_and_the_rest_are_scored(tmp_path, damage):
    broken, whole = until(3, tmp_path), until(4, tmp_path)
    damage(Path(broken.path))
    manifest = until(8, tmp_path).manifest
    assert [row["run"] for row in manifest["track_record"]] == [whole.id]
    assert sum(f"Run {broken.id} could not be read" in warning for warning in manifest["warnings"]) == 1
