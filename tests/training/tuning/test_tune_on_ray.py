"""Whole searches on Ray Tune, on a tiny synthetic chain."""

import signal
from pathlib import Path

import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from rayforecast import Job, JobError
from rayforecast.pipeline.tune import tune
from rayforecast.platform.runtime.progress import Progress
from rayforecast.platform.storage.folder import Folder
from rayforecast.synthetic.chain import generate
from rayforecast.training.tuning.log import Log

pytestmark = [pytest.mark.ray, pytest.mark.dashboard, pytest.mark.faults]

STEPS = 24
SETTINGS = [
    "models=[transformer]",
    f"train.steps={STEPS}",
    "train.patience=100",
    "model_options={transformer: {batch_size: 32, width: 16}, pcan: {heads: 4}}",
    # Every trial but the job's own learns next to nothing.
    "tune.space.transformer={learning_rate: {low: 1e-9, high: 1e-8}, width: [16], layers: [1], heads: [2]}",
]


class Heard(Progress):
    """Keeps what is said, and presses Ctrl-C at a given line."""

    def __init__(self, interrupt_at=None):
        super().__init__(silent=True)
        self.text, self.interrupt_at = "", interrupt_at

    def say(self, text):
        self.text += f"{text}\n"
        if self.interrupt_at and self.interrupt_at in text:
            signal.raise_signal(signal.SIGINT)


@pytest.fixture
def job_file(tmp_path):
    return generate(tmp_path / "chain", 2, 10, 120, horizon=7, overrides=SETTINGS)


def test_when_a_search_is_interrupted_then_it_resumes_and_stops_a_bad_trial(ray_workers, job_file):
    job = Job.load(job_file, ["tune.trials=5"])
    with pytest.raises(KeyboardInterrupt):
        tune(job, Heard(interrupt_at="trial 1: finished"))
    (folder,) = Path(job.output, "tune").iterdir()
    before = Log(Folder(str(folder / "transformer"))).trials
    assert not (folder / "model_options.yaml").exists()

    heard = Heard()
    tuned = tune(job, heard)
    after = Log(Folder(tuned.folder) / "transformer").trials
    assert "Stage ingest: finished earlier" in heard.text
    assert "trial 1:" not in heard.text
    assert after[0] == before[0]
    assert [trial.id for trial in after[: len(before)]] == [trial.id for trial in before]

    best, *others = tuned.trials.to_pylist()
    assert (best["trial"], best["state"], best["steps"], len(others)) == (1, "finished", STEPS, 4)
    assert any(row["state"] == "stopped" and row["steps"] < STEPS for row in others)
    for trial in after:
        events = EventAccumulator(str(folder / "transformer" / f"trial-{trial.number:03d}")).Reload()
        assert min(point.value for point in events.Scalars("validation")) == pytest.approx(trial.validation)
        assert events.PluginTagToContent("hparams")

    reused = Job.load(job_file, [f"model_options={(folder / 'model_options.yaml').read_text()}"])
    assert reused.model_options == tuned.options
    assert all(reused.options(name) == job.options(name) for name in ("transformer", "pcan"))
    assert not list(Path(job.output, "work").iterdir())

    again = Heard()
    assert tune(job, again) == tuned
    assert "Nothing has changed" in again.text
    with pytest.raises(JobError, match=r"Lower tune\.workers"):
        tune(Job.load(job_file, ["tune.trials=5", "tune.workers=10000"]), again)


def test_when_trials_have_two_workers_then_a_stopped_one_frees_them_for_the_next(s3, ray_workers, job_file):
    output = s3.folder()
    tuned = tune(
        Job.load(job_file, ["tune={trials: 3, workers: 2}", SETTINGS[-1], f"output={output.uri}"]), Heard()
    )
    states = {row["trial"]: row["state"] for row in tuned.trials.to_pylist()}
    assert states == {1: "finished", 2: "stopped", 3: "stopped"}
    assert tuned.folder.startswith(f"{output.uri}/tune/")
    assert (Folder(tuned.folder) / "transformer" / "trial-003").names()
