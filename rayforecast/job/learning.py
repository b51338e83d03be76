"""The `train`, `effects`, `backtest` and `tune` sections."""

from __future__ import annotations

from typing import Any

from pydantic import Field

from rayforecast.section import Section


class TrainSpec(Section):
    """The budget of the training loop."""

    steps: int | None = Field(
        None, ge=1, description="Optimiser steps for each network. Default: follows the size of the data."
    )
    minutes: float | None = Field(
        None, gt=0, description="A time limit for all training. A run that it shortens is not reproducible."
    )
    patience: int = Field(
        4, ge=1, description="Validation checks without improvement before a network stops early."
    )


class EffectsSpec(Section):
    """What is taken out of sales before the models see them. `false` switches an effect off."""

    known: bool = Field(True, description="Numeric `known` columns, such as promotions.")
    dates: bool = Field(True, description="Holidays, paydays, shut weekdays and the lengths of periods.")
    season: bool = Field(True, description="The shape of the year.")
    life_cycle: bool = Field(
        True, description="The first periods of a launch, new levels, growth and fading."
    )
    one_offs: bool = Field(True, description="Spikes, slumps and absences that did not recur.")
    cross: bool = Field(True, description="What offers do to rivals, complements and the periods after.")

    def switched_off(self) -> tuple[str, ...]:
        return tuple(name for name, on in self if not on)


class BacktestSpec(Section):
    """The rolling origins that score, blend and calibrate the models."""

    origins: int | None = Field(
        None, ge=0, le=52, description="Origins, one horizon apart. Default: follows the history; 0: none."
    )


class TuneSpec(Section):
    """The search of `rayforecast tune`."""

    trials: int = Field(12, ge=1, description="Trials for each network.")
    workers: int = Field(1, ge=1, description="Training workers for each trial.")
    space: dict[str, dict[str, Any]] = Field(
        {}, description="By network and option: a list of choices, or `{low, high, log}`."
    )
