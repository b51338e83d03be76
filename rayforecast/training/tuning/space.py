"""The options that a search may try for one network, and Optuna's choice of the next."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import optuna
from optuna.distributions import BaseDistribution, CategoricalDistribution, FloatDistribution, IntDistribution
from optuna.samplers import BaseSampler, RandomSampler, TPESampler
from optuna.trial import FrozenTrial, TrialState, create_trial
from pydantic import ValidationError

from rayforecast.errors import JobError
from rayforecast.job.problems import explain
from rayforecast.job.schema import Job
from rayforecast.models.options import ModelOptions
from rayforecast.training.tuning.log import Trial

GUIDED_DRAWS, RANDOM_DRAWS = 20, 1000
"""Attempts to draw valid, untried values: by Optuna's model, then at random. After that the search ends."""
_DIGITS = 4


class Space:
    """Raises `JobError` for a space that cannot be searched."""

    def __init__(self, job: Job, network: str) -> None:
        self.network, self.seed, self.trials = network, job.seed, job.tune.trials
        self.given, self.current = job.model_options.get(network, {}), job.options(network)
        self.kind = type(self.current)
        ranges = self.kind.SPACE | job.tune.space.get(network, {})
        self.axes = {option: self._axis(option, values) for option, values in ranges.items()}
        for option, values in ranges.items():
            self._check_needs(option, values if isinstance(values, list) else [values["low"], values["high"]])
        self._check_any_valid()

    def options(self, values: dict[str, Any]) -> ModelOptions:
        return self.kind.model_validate(self.given | values)

    def draw(self, earlier: list[Trial]) -> dict[str, Any] | None:
        """Valid values that no trial has had, beginning with the job's own; None if there are no more.

        It depends only on the seed and on `earlier`, so a resumed search has no other state to restore.
        """
        if not earlier:
            return {option: getattr(self.current, option) for option in self.axes}
        seed, tried = hash((self.seed, len(earlier))) % 2**32, [trial.values for trial in earlier]
        known = [frozen for trial in earlier if (frozen := self._for_optuna(trial))]
        guided = TPESampler(seed=seed, n_startup_trials=min(max(self.trials // 3, 2), 10))
        for sampler, count in ((guided, GUIDED_DRAWS), (RandomSampler(seed), RANDOM_DRAWS)):
            for drawn in self._draws(sampler, known, count):
                if (values := self._valid(drawn)) and values not in tried:
                    return values
        return None

    def _axis(self, option: str, values: Any) -> BaseDistribution:
        if isinstance(values, list):
            return CategoricalDistribution(list(dict.fromkeys(values)))
        low, high, log = values["low"], values["high"], values.get("log", False)
        if self.kind.model_fields[option].annotation in (int, int | None):
            return IntDistribution(int(low), int(high), log)
        return FloatDistribution(low, high, log)

    def _draws(self, sampler: BaseSampler, known: list[FrozenTrial], count: int) -> Iterator[dict[str, Any]]:
        optuna.logging.set_verbosity(optuna.logging.WARNING)
        study = optuna.create_study(sampler=sampler)
        study.add_trials(known)
        for _ in range(count):
            asked = study.ask(self.axes)
            study.tell(asked, state=TrialState.FAIL)
            yield {option: _rounded(asked.params[option], axis) for option, axis in self.axes.items()}

    def _valid(self, drawn: dict[str, Any]) -> dict[str, Any] | None:
        """The values as the options class reads them, if it takes them together."""
        try:
            options = self.options(drawn)
        except ValidationError:
            return None
        shared = options.needs() == self.current.needs()
        return {option: getattr(options, option) for option in drawn} if shared else None

    def _for_optuna(self, trial: Trial) -> FrozenTrial | None:
        """A stopped trial ranks below all that finished. The job's own values may lie outside the space."""
        if not trial.settled or trial.validation is None:
            return None
        inside = {name: value for name, value in trial.values.items() if _holds(self.axes[name], value)}
        return create_trial(
            state=TrialState.COMPLETE if trial.state == "finished" else TrialState.PRUNED,
            value=trial.validation,
            intermediate_values={trial.checks[-1].step: trial.validation} if trial.checks else None,
            params=inside,
            distributions={option: self.axes[option] for option in inside},
        )

    def _check_needs(self, option: str, values: list[Any]) -> None:
        for value in values:
            try:
                changed = self.options({option: value})
            except ValidationError:
                continue
            if changed.needs() != self.current.needs():
                raise JobError(
                    f"tune.space.{self.network}.{option}: this option changes how the data is prepared, and "
                    "all trials share one preparation. Remove it from the space, and compare its values with "
                    f"`rayforecast backtest JOB --set model_options.{self.network}.{option}=VALUE`."
                )

    def _check_any_valid(self) -> None:
        for drawn in self._draws(RandomSampler(0), [], RANDOM_DRAWS):
            if self._valid(drawn):
                return
        reason = "they change how the data is prepared."
        try:
            self.options(drawn)
        except ValidationError as error:
            reason = " ".join(explain(error, self.kind, (self.network,)))
        raise JobError(
            f"tune.space.{self.network}: none of {RANDOM_DRAWS:,} combinations was valid. For example, with "
            f"{drawn}: {reason} Give values that fit together, also for the options searched by default."
        )


def _rounded(value: Any, axis: BaseDistribution) -> Any:
    """People will read these in a job file."""
    if isinstance(axis, FloatDistribution):
        return min(max(float(f"{value:.{_DIGITS}g}"), axis.low), axis.high)
    return value


def _holds(axis: Any, value: Any) -> bool:
    if isinstance(axis, CategoricalDistribution):
        return value in axis.choices
    return value is not None and axis.low <= value <= axis.high
