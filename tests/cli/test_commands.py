"""The commands' own work: arguments, printing and exit statuses. The pipeline is replaced by samples."""

import subprocess
import sys
from datetime import date
from types import ModuleType, SimpleNamespace
from unittest.mock import Mock

import pandas as pd
import pyarrow as pa
import pytest
import yaml

import rayforecast
import rayforecast.pipeline
from rayforecast import DataError, Job, PublishRefused, StorageError
from rayforecast.cli import main
from rayforecast.data.ingest.survey import Survey
from rayforecast.outputs.publishing.latest import publish
from rayforecast.platform.storage.runs import Output

JOB = "data: {sales: sales.csv, date: date, keys: item, target: units}\nhorizon: 7\noutput: out\n"
ODD = "[bold]x[/red] :smile: \x1b[2J"
ODD_SHOWN = "[bold]x[/red] :smile: \\x1b[2J"


@pytest.fixture
def job(tmp_path):
    (tmp_path / "job.yaml").write_text(JOB)
    return str(tmp_path / "job.yaml")


@pytest.fixture
def manifest(job):
    return {
        "format_version": 1,
        "run": "r1",
        "command": "run",
        "created": "2024-02-01T02:00:00+00:00",
        "cutoff": "2024-01-31",
        "models_from": "r1",
        "refused": [],
        "job": Job.load(job, ["aggregates=[[], [item]]"]).model_dump(mode="json"),
        "inputs": {"files": 1},
        "counts": {"rows": 54321, "series": 1000, "forecast_rows": 7000},
        "rows_by_model": {"blend": 6993, "ets": 7},
        "warnings": [ODD],
        "timings": {"ingest": 1.23, "train": 119.7},
        "models": {
            "published": "blend",
            "weights": {"ets": 0.25, "transformer": 0.75},
            "skipped": {"asfc": "it needs data.location"},
        },
        "accuracy": {
            "origins": ["2024-01-17", "2024-01-24"],
            "scores": {
                "blend": {"rmsse": 0.6, "wape": 0.55, "wql": None, "coverage": 0.83},
                "seasonal_naive": {"rmsse": 0.8, "wape": 0.5, "wql": None, "coverage": 0.7},
            },
        },
    }


@pytest.fixture
def pipeline(monkeypatch, manifest):
    sample = ModuleType("sample")
    published = SimpleNamespace(output="s3://b/out/", run_id="r1", manifest=manifest, state="latest")
    for name in ("run", "predict", "backtest", "check", "tune"):
        setattr(sample, name, Mock(return_value=published))
    for name in ("commands", "tune"):
        monkeypatch.setitem(sys.modules, f"rayforecast.pipeline.{name}", sample)
        monkeypatch.setattr(rayforecast.pipeline, name, sample, raising=False)
    return sample


@pytest.fixture
def command(capsys):
    def call(*argv, status=0):
        assert main(list(map(str, argv))) == status
        shown = capsys.readouterr()
        return shown.err if status else shown.out

    return call


def words(text):
    return [line.split() for line in text.splitlines()]


def test_when_a_run_ends_then_the_summary_tells_places_counts_weights_accuracy_and_times(
    command, job, pipeline
):
    shown = command("run", job)
    for expected in [
        "s3://b/out/runs/r1/forecasts\n",
        "s3://b/out/runs/r1/report.html\n",
        "aggregates (total, item)",
        "54,321 sales rows up to 2024-01-31",
        "7,000 rows: 1,000 series, 7 days ahead",
        "a blend of transformer 75%, ets 25%",
        "ets stood in for 7 rows",
        "asfc: it needs data.location",
        "rmsse 0.600, 25% less error than seasonal_naive",
        "wape 0.550, 10% more error than seasonal_naive",
        "the 80% band held 83%",
        "ingest 1.2 s, train 2 min 0 s",
        ODD_SHOWN,
    ]:
        assert expected in shown


@pytest.mark.parametrize("state", ["unchanged", "backfill"])
def test_when_the_latest_run_did_not_move_then_the_first_line_says_why(command, job, pipeline, state):
    pipeline.run.return_value.state = state
    assert state in command("run", job).splitlines()[0]


def test_when_predict_has_options_then_they_reach_the_pipeline(command, job, pipeline, manifest):
    manifest.update(accuracy=None, models_from="r0")
    shown = command("predict", job, "--from", "r0", "--force", "--set", "horizon=3", "--set", "seed=5")
    (given, _), options = pipeline.predict.call_args
    assert (given.horizon, given.seed, options) == (3, 5, {"source": "r0", "force": True})
    assert "trained in run r0" in shown
    assert "not measured" in shown


@pytest.mark.parametrize(("error", "status"), [(DataError, 2), (PublishRefused, 3), (StorageError, 1)])
def test_when_a_known_error_is_raised_then_it_is_one_line_and_a_status(command, job, pipeline, error, status):
    pipeline.run.side_effect = error(ODD)
    assert command("run", job, status=status) == f"Error: {ODD_SHOWN}\n"


def test_when_interrupted_then_there_is_no_traceback(command, job, pipeline):
    pipeline.run.side_effect = KeyboardInterrupt
    assert command("run", job, status=1).strip().startswith("Interrupted.")


@pytest.mark.parametrize(
    "argv", [["run"], ["rn\x1b[2J"], ["run", "a", "--x\x1b[2J"], ["run", "a", "\x1b[2J"]]
)
def test_when_the_command_line_is_wrong_then_the_status_is_2(command, argv):
    shown = command(*argv, status=2)
    assert "Usage" in shown
    assert "\x1b" not in shown


def test_when_backtested_then_pooled_scores_are_ranked_against_seasonal_naive(command, job, pipeline):
    pooled = {"origin": None, "level": "series", "step": None, "kind": None, "model": "ets"}
    pooled |= {"rmsse": 0.6, "wape": 0.5, "wql": float("nan"), "bias": -0.02, "coverage": None}
    parts = [{"origin": date(2024, 1, 24)}, {"step": 1}, {"kind": "fast"}]
    rows = [pooled | {"model": "seasonal_naive", "rmsse": 0.8}, pooled, *(pooled | part for part in parts)]
    pipeline.backtest.return_value = pa.Table.from_pylist(rows)
    shown = command("backtest", job)
    assert [line for line in words(shown) if line[:1] in (["ets"], ["seasonal_naive"])] == [
        ["ets", "0.600", "0.500", "-", "-2.0%", "-", "-25.0%"],
        ["seasonal_naive", "0.800", "0.500", "-", "-2.0%", "-", "+0.0%"],
    ]
    assert "2024-01-24" in shown
    assert rayforecast.backtest(job).step.isna().tolist() == [True, True, True, False, True]


def test_when_tuned_then_trials_are_listed_and_the_options_can_be_pasted(command, job, pipeline):
    best = {"transformer": {"heads": 4, "learning_rate": 1e-5}}
    trials = pa.table({"network": ["transformer"] * 2, "heads": [2, 4], "loss": [None, 0.123456]})
    pipeline.tune.return_value = SimpleNamespace(folder="out/tune/a", trials=trials, options=best)
    shown = command("tune", job)
    assert ["transformer", "4", "0.1235"] in words(shown)
    assert yaml.safe_load(shown[shown.index("model_options:") : shown.index("Results")]) == {
        "model_options": best
    }
    options, frame = rayforecast.tune(job)
    assert (options, frame.heads.tolist()) == (best, [2, 4])


@pytest.mark.parametrize(("problems", "status"), [([], 0), (["first", "second"], 2)])
def test_when_checked_then_facts_warnings_and_all_problems_are_shown(capsys, job, pipeline, problems, status):
    pipeline.check.return_value = Survey(None, [("Gaps", ODD), ("Gaps", "none")], problems, ["mind this"])
    assert main(["check", job]) == status
    shown = capsys.readouterr()
    assert f"Gaps  {ODD_SHOWN}\n      none\n" in shown.out
    assert "- mind this" in shown.out
    assert ("ready" in shown.out) == (not problems)
    assert shown.err.splitlines()[1:] == [f"- {problem}" for problem in problems]


def test_when_rolled_back_then_the_list_of_runs_shows_it(command, job, manifest, tmp_path):
    assert "no runs" in command("runs", job)
    output = Output(str(tmp_path / "out"))
    for name, refused in [("r1", []), ("r2", []), ("r3", ["too few series"])]:
        output.run_folder(name).write_json("manifest.json", manifest | {"run": name, "refused": refused})
    publish(output, "r2")
    assert "now r1" in command("rollback", job)
    shown = command("runs", job)
    assert [line[:2] for line in words(shown)[2:5]] == [
        ["r1", "latest"],
        ["r2", "published"],
        ["r3", "refused"],
    ]
    assert "too few series" in shown
    assert "no complete run" in command("rollback", job, "r9", status=2)


def test_when_generate_is_given_a_horizon_then_the_job_and_its_prices_have_it(command, tmp_path):
    command(
        "generate",
        tmp_path,
        "--stores",
        1,
        "--items",
        2,
        "--days",
        5,
        "--set",
        "horizon=40",
        "--set",
        "seed=3",
    )
    written = Job.load(tmp_path / "job.yaml")
    assert (written.horizon, written.seed) == (40, 3)
    assert pd.read_parquet(tmp_path / "prices").date.nunique() == 45


def test_when_init_is_given_settings_then_they_are_in_the_job_and_a_bad_one_leaves_no_file(
    command, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    rows = [f"2024-04-{day:02d},{item},{day}" for day in range(1, 11) for item in "ab"]
    (tmp_path / "sales.csv").write_text("\n".join(["date,item,units", *rows]))
    init = ["init", "sales.csv", "--keys", "item", "--set", "data.format.date_order=day_first", "--set"]
    assert "'horizon'" in command(*init, "horizn=3", status=2)
    assert "Next: rayforecast run job.yaml" in command(*init, "horizon=3")
    written = Job.load("job.yaml")
    assert (written.horizon, written.data.frequency, written.data.format.date_order) == (
        3,
        "day",
        "day_first",
    )
    assert "already exists" in command("init", "sales.csv", status=2)


def test_when_the_demo_is_run_twice_then_it_runs_the_same_job(command, pipeline, tmp_path):
    assert "synthetic" in command("demo", tmp_path / "demo")
    command("demo", tmp_path / "demo")
    first, second = (call.args[0] for call in pipeline.run.call_args_list)
    assert first == second
    assert (first.models, first.horizon) == (["transformer"], 14)


def test_when_help_is_asked_or_the_job_is_bad_then_nothing_heavy_is_imported(job):
    script = """
import sys
import rayforecast
from rayforecast.cli import main
from rayforecast.models.registry import NETWORKS

assert main(["--help"]) == 0
for command in ("run", "predict", "backtest", "tune", "check", "runs", "rollback"):
    assert main([command, sys.argv[1], "--set", f"models={list(NETWORKS)}", "--set", "horizon=0"]) == 2
try:
    rayforecast.run("absent.yaml")
except rayforecast.JobError:
    print(sorted({"torch", "ray", "pandas", "pyarrow", "numpy"} & set(sys.modules)))
"""
    done = subprocess.run([sys.executable, "-c", script, job], capture_output=True, text=True, check=True)
    assert done.stdout.splitlines()[-1] == "[]"
