"""What every effect does: it is fitted to the past, removed from a panel, and restored to a forecast."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple, Self

import numpy as np

from rayforecast.panel.linked import LinkedPanel
from rayforecast.panel.panel import Panel
from rayforecast.panel.roles import Roles


class Multiplier(NamedTuple):
    past: np.ndarray | None
    """[N, T]: what sales are divided by, if anything."""
    ahead: np.ndarray
    """[N, H]: what forecasts are multiplied by."""
    lately: np.ndarray | float = 1.0
    """[N, 1]: its mean over the latest periods."""
    unrepeated: np.ndarray | None = None
    """[N, H]: what a forecast that repeated last year would have to be multiplied by."""
    replaced: np.ndarray | None = None
    """[N, recent periods]: what was added to sales that were taken for one-offs."""


@dataclass(frozen=True)
class Effect:
    """A subclass's fields are what it learnt. They are stored for it, so that it is fitted only once.

    Most need only a `name`, `fit` and `multiplier`.
    """

    name: ClassVar[str]

    @staticmethod
    def on_reading(panel: Panel) -> Panel:
        """A change that needs no fit, and judges each period by earlier ones. Sums over series see it too."""
        return panel

    @staticmethod
    def applies(past: Panel, roles: Roles) -> bool:
        return True

    @classmethod
    def fit(cls, past: Panel, roles: Roles, without: Collection[str] = ()) -> Self:
        """`past` is a shard up to an origin, less the earlier effects. `without`: what is switched off."""
        return cls()

    def multiplier(self, panel: Panel) -> Multiplier | None:
        """`panel` is the one that was fitted to, perhaps with other values of its known columns ahead."""
        return None

    def remove(self, linked: LinkedPanel, past: np.ndarray | None, for_training: bool) -> LinkedPanel:
        if past is None:
            return linked
        panel = linked.panel
        stocked_out = None if panel.stocked_out is None else panel.stocked_out / past
        return replace(linked, panel=replace(panel, sales=panel.sales / past, stocked_out=stocked_out))

    def replanned(self, before: Panel, after: Panel, roles: Roles) -> Self:
        """For the plan in `after`, if `multiplier` cannot follow a plan by itself."""
        return self

    def compact(self, panel: Panel) -> Self:
        """As a run keeps it for scenarios, which compare two forecasts and so need less precision."""
        return self
