"""One network's search on Ray Tune: Optuna chooses the trials, and ASHA stops the poor ones."""

from __future__ import annotations

import os
import signal
import tempfile
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, redirect_stdout
from pathlib import Path
from types import SimpleNamespace
from typing import Any

from ray import tune
from ray.tune.schedulers import ASHAScheduler, FIFOScheduler
from ray.tune.search import Searcher

from rayforecast.errors import JobError, RayforecastError
from rayforecast.job.schema import Job
from rayforecast.platform.runtime import capacity
from rayforecast.platform.runtime.capacity import TeamShape
from rayforecast.platform.runtime.progress import Progress, Update
from rayforecast.platform.runtime.session import dashboard_address
from rayforecast.platform.runtime.waiting import gather_team
from rayforecast.platform.storage.environment import environment
from rayforecast.training.tuning.log import Check, Log, Trial
from rayforecast.training.tuning.space import Space
from rayforecast.training.tuning.trial import BEST, Runner

FIRST_RUNG_PERCENT = 25
RETRIES = 2
_DIVERGED = 1e30
_AWS_KEYS = ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY", "AWS_SECURITY_TOKEN", "AWS_SESSION_TOKEN")
_COORDINATOR = {"memory": float(256 << 20)}
"""A trial of several workers reserves no CPU for itself, so that its workers can have all the cluster's."""


def trial_shape(job: Job, progress: Progress) -> TeamShape:
    """What one trial holds, once the cluster has room for it."""
    shape = TeamShape(job.tune.workers, job.cluster.cpus_per_worker, capacity.uses_gpus(job.cluster))
    if not capacity.may_fit(shape.bundle, shape.workers):
        raise JobError(
            f"A trial asks for {shape}, and the cluster has room for {capacity.most_places(shape.bundle)} at "
            f"most. Lower tune.workers or cluster.cpus_per_worker{', set cluster.gpu to false' * shape.gpu}, "
            "or add nodes."
        )
    if shape.workers > 1 and not dashboard_address():
        raise JobError(
            "tune.workers is above 1, and this Ray has no dashboard, without which it never frees the "
            "workers of a stopped trial. Start Ray with its dashboard, or set tune.workers to 1."
        )
    return gather_team(job.cluster.model_copy(update={"workers": shape.workers}), progress.say)


class Halving:
    """ASHA over the share of its steps that a trial has taken. The job's own options always finish."""

    def __init__(self, earlier: list[Trial]) -> None:
        self.asha = ASHAScheduler("percent", "validation", "min", 100, FIRST_RUNG_PERCENT, reduction_factor=2)
        for trial in earlier:
            for check in trial.checks:
                self.stops(trial.number, check)

    def stops(self, number: int, check: Check) -> bool:
        if check.percent >= 100:
            return False
        # ASHA needs only an id of a trial, and Tune's own ids change when a search resumes.
        numbered: Any = SimpleNamespace(trial_id=number)
        controller: Any = None
        score = _DIVERGED if check.validation is None else check.validation
        self.asha.on_trial_add(controller, numbered)
        verdict = self.asha.on_trial_result(
            controller, numbered, {"percent": check.percent, "validation": score}
        )
        return number > 1 and verdict == self.asha.STOP


class _Trials(Searcher):
    """Hands Tune the unfinished trials and then new ones, and logs what becomes of each."""

    def __init__(self, space: Space, runner: Runner, log: Log, progress: Progress, update: Update) -> None:
        super().__init__()
        self.space, self.runner, self.log, self.progress, self.update = space, runner, log, progress, update
        self.halving, self.wanted = Halving(log.trials), space.trials
        self.waiting = [trial for trial in log.trials if not trial.settled]
        self.live: dict[str, Trial] = {}
        self.aws_keys = {name: os.environ.get(name) for name in _AWS_KEYS}
        """Hidden from Tune while it runs, and put back for each use of storage."""

    def _save(self, trial: Trial) -> None:
        with environment(self.aws_keys):
            self.log.save(trial)

    @property
    def remaining(self) -> int:
        return self.wanted - len(self.log.trials) + len(self.waiting) + len(self.live)

    def suggest(self, trial_id: str) -> Any:
        trials = self.log.trials
        if not self.waiting:
            if (values := self.space.draw(trials)) is None:
                self.wanted = len(trials)
                self.progress.say(f"{self.space.network}: no combination is left after {len(trials)} trials")
                return self.FINISHED
            trials.append(Trial(number=len(trials) + 1, values=values))
        trial = self.live[trial_id] = self.waiting.pop(0) if self.waiting else trials[-1]
        trial.state = "running"
        self._save(trial)
        return {"id": trial.id, "number": trial.number, "options": self.space.given | trial.values}

    def stops(self, trial_id: str, result: dict[str, Any]) -> bool:
        trial, check = (
            self.live[trial_id],
            Check(**{key: result[key] for key in ("step", "percent", "validation")}),
        )
        trial.add(check)
        if self.halving.stops(trial.number, check):
            trial.state = "stopped"
        self._save(trial)
        self.update(self.wanted - self.remaining, note=f"trial {trial.number} at {check.percent:.0f}%")
        return trial.state == "stopped"

    def on_trial_complete(self, trial_id: str, result: dict | None = None, error: bool = False) -> None:
        if (trial := self.live.get(trial_id)) is None:
            return
        if error:
            trial.state = "failed"
        elif trial.state == "running":
            with environment(self.aws_keys):
                trial.validation, trial.state = (self.runner.scratch / trial.id).read_json(BEST), "finished"
        self._save(trial)
        del self.live[trial_id]
        score = "" if trial.validation is None else f", validation loss {trial.validation:.4f}"
        self.progress.say(f"{self.space.network} trial {trial.number}: {trial.state}{score}")


class _Scheduler(FIFOScheduler):
    def __init__(self, trials: _Trials) -> None:
        super().__init__()
        self.trials = trials

    def on_trial_result(self, tune_controller: Any, trial: Any, result: dict) -> str:
        return self.STOP if self.trials.stops(trial.trial_id, result) else self.CONTINUE


def search(space: Space, runner: Runner, log: Log, progress: Progress, ray_log: Path) -> None:
    """Run the trials that `log` lacks. Ctrl-C frees the cluster, and then raises `KeyboardInterrupt`."""
    if settled := sum(trial.settled for trial in log.trials):
        progress.say(f"{space.network}: {settled} trial(s) ended earlier, so they are not run again")
    with progress.step(f"Searching {space.network}", space.trials) as update:
        trials = _Trials(space, runner, log, progress, update)
        if trials.remaining:
            _run(trials, ray_log)
        if trials.remaining:
            raise KeyboardInterrupt


def _run(trials: _Trials, ray_log: Path) -> None:
    runner, shape, network = trials.runner, trials.runner.shape, trials.space.network
    # With all trials at once, Optuna would learn from none of them.
    at_once = max(trials.wanted // 2, 2)
    if not (capacity.growth_is_unknown() and shape.workers == 1):
        at_once = max(min(at_once, capacity.most_places(shape.bundle) // shape.workers), 1)

    def run_trial(config: dict[str, Any]) -> None:
        runner.run(config["id"], config["options"])

    with tempfile.TemporaryDirectory(prefix="rayforecast-") as unused, _isolated_tune(ray_log):
        # `Tuner` would pickle the searcher, which holds the progress display.
        tune.run(
            tune.with_resources(run_trial, shape.bundle if shape.workers == 1 else _COORDINATOR),
            name=network,
            storage_path=unused,
            num_samples=trials.remaining,
            search_alg=trials,
            scheduler=_Scheduler(trials),
            max_concurrent_trials=at_once,
            max_failures=RETRIES,
            raise_on_failed_trial=False,
            reuse_actors=shape.workers == 1,
            trial_name_creator=lambda trial: f"{network}-trial-{trial.config['number']}",
            trial_dirname_creator=lambda trial: trial.trial_id,
            verbose=0,
        )


@contextmanager
def _isolated_tune(ray_log: Path) -> Iterator[None]:
    """Keeps AWS keys from Tune, and Tune's printing, Ctrl-C handler and errors from the caller."""
    with ExitStack() as stack:
        stack.enter_context(redirect_stdout(stack.enter_context(ray_log.open("a", encoding="utf-8"))))
        # Tune would copy AWS keys into each trial's runtime environment, which Ray logs and displays.
        stack.enter_context(environment(dict.fromkeys(_AWS_KEYS)))
        if threading.current_thread() is threading.main_thread():
            stack.callback(signal.signal, signal.SIGINT, signal.getsignal(signal.SIGINT))
        try:
            yield
        except tune.TuneError as error:
            if isinstance(error.__context__, RayforecastError):
                raise error.__context__ from None
            raise
