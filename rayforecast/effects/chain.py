"""The one ordered chain of effects. Training, the backtest, `predict`, drivers and scenarios all call it."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, fields, replace
from typing import Protocol

import numpy as np

from rayforecast.effects.availability import Availability
from rayforecast.effects.calendar.adjustment import RetailCalendar
from rayforecast.effects.closures import Closures
from rayforecast.effects.cross.response import CrossEffects
from rayforecast.effects.effect import Effect, Multiplier
from rayforecast.effects.prices.response import PriceResponse
from rayforecast.effects.stock_outs import StockOuts
from rayforecast.panel.estimates import Estimates
from rayforecast.panel.flat import flatten, unflatten
from rayforecast.panel.linked import LinkedPanel
from rayforecast.panel.panel import Panel
from rayforecast.panel.roles import Roles

EFFECTS: list[type[Effect]] = [StockOuts, Availability, Closures, CrossEffects, PriceResponse, RetailCalendar]
"""Removed in this order, and restored in reverse."""
AFTER_BLENDING = PriceResponse.name
"""This one is restored last, so that no planned price can move a level's correction of other series."""


def after_blending(factors: dict[str, np.ndarray]) -> np.ndarray:
    """[N, H], from a forecast's factors."""
    return factors[AFTER_BLENDING] if AFTER_BLENDING in factors else np.ones((1, 1), np.float32)


def as_demand(panel: Panel) -> Panel:
    for effect in EFFECTS:
        panel = effect.on_reading(panel)
    return panel


@dataclass(frozen=True)
class Adjusted:
    """A shard as the models see it. `linked.removed` has each effect's multiplier for the horizon."""

    linked: LinkedPanel
    factors: dict[str, np.ndarray]
    """[N, H] by effect: how many times it changes each period ahead, against the latest periods."""
    as_run: np.ndarray | None = None
    """Under a changed plan, the factor of `AFTER_BLENDING` under the run's own."""
    replaced: np.ndarray | None = None
    """For a whole shard, as in `Multiplier`."""

    def restoring(self, included: Collection[str] = ()) -> list[np.ndarray]:
        """What a member's forecast is multiplied by. It already holds the `included` effects."""
        removed = self.linked.removed
        found = [removed[name] for name in reversed(removed) if name not in (*included, AFTER_BLENDING)]
        if AFTER_BLENDING in included:
            found.append(1 / (after_blending(self.factors) if self.as_run is None else self.as_run))
        return found

    def take(self, rows: np.ndarray) -> Adjusted:
        factors = {name: each[rows] for name, each in self.factors.items()}
        return Adjusted(self.linked.take(rows), factors, None if self.as_run is None else self.as_run[rows])


@dataclass(frozen=True)
class Effects:
    """The effects of one shard at one origin."""

    fitted: tuple[Effect, ...] = ()

    def remove(self, linked: LinkedPanel, for_training: bool = False) -> Adjusted:
        found: dict[str, Multiplier] = {}
        for effect in self.fitted:
            if multiplier := effect.multiplier(linked.panel):
                found[effect.name] = multiplier
                linked = effect.remove(linked, multiplier.past, for_training)
        if found.keys() >= {CrossEffects.name, AFTER_BLENDING}:
            # These answer to planned prices too, so they are restored with the price's own.
            ahead = found[AFTER_BLENDING].ahead * found.pop(CrossEffects.name).ahead
            found[AFTER_BLENDING] = Multiplier(None, ahead)
        linked = replace(linked, removed={name: each.ahead for name, each in found.items()})
        factors = {name: np.float32(1) * each.ahead / each.lately for name, each in found.items()}
        for name, each in found.items():
            if each.unrepeated is not None:
                factors[f"{name} against last year"] = each.unrepeated
        replaced = [each.replaced for each in found.values() if each.replaced is not None]
        return Adjusted(linked, factors, replaced=next(iter(replaced), None))

    def left_of(self, panel: Panel) -> Panel:
        return self.remove(LinkedPanel.alone(panel)).linked.panel

    def replanned(self, before: Panel, after: Panel, roles: Roles) -> Effects:
        done: list[Effect] = []
        for effect in self.fitted:
            after = Effects(tuple(done[-1:])).left_of(after)
            done.append(effect.replanned(before, after, roles))
        return Effects(tuple(done))

    @property
    def cross(self) -> CrossEffects | None:
        """If any were found."""
        return next((x for x in self.fitted if isinstance(x, CrossEffects) and not x.is_nothing), None)

    def with_rivals_of(self, panel: Panel) -> Effects:
        """With each series' rivals and complements on the plan in `panel`, whatever plan is removed later."""
        cross = self.cross
        return Effects(tuple(cross.holding(panel) if cross and x is cross else x for x in self.fitted))


class ArrayFolder(Protocol):
    def has_arrays(self, name: str) -> bool: ...

    def read_arrays(self, name: str) -> dict[str, np.ndarray]: ...

    def write_arrays(self, name: str, arrays: dict[str, np.ndarray], compress: bool = False) -> None: ...


class KeptEstimates(Protocol):
    """The estimates that a run keeps for later nights, or that an earlier run kept for this one."""

    def serves(self, past: LinkedPanel) -> bool: ...

    def lacks(self, past: LinkedPanel) -> bool:
        """Whether this shard's are still to be kept."""

    def open(self, past: LinkedPanel) -> Estimates: ...

    def close(self, past: LinkedPanel, estimates: Estimates) -> None: ...


@dataclass(frozen=True)
class EffectChain:
    """Fits a job's effects, and stores them for the next who asks. Small enough to send to any worker."""

    roles: Roles
    folder: ArrayFolder
    without: tuple[str, ...] = ()
    """The names of the effects that are switched off."""
    kept: KeptEstimates | None = None
    read: int | None = None
    """As in `Estimates`. It holds only where estimates are `kept`."""

    def fit(self, past: LinkedPanel, keep: bool = False) -> Effects:
        """From the history and the known columns alone, so that a backtest sees nothing of its future."""
        fitted: list[Effect] = []
        kept = self.kept if self.kept and self.kept.serves(past) else None
        left, removed, estimates, owed = past.panel, 0, None, kept and kept.lacks(past)
        read = self.read if kept else None
        for kind in EFFECTS:
            if kind.name in self.without or not kind.applies(past.panel, self.roles):
                continue
            if not fields(kind):
                found = kind()
            elif self.folder.has_arrays(name := _file(kind.name, past, read)) and not owed:
                found = unflatten(kind, self.folder.read_arrays(name))
            else:
                left, removed = Effects(tuple(fitted[removed:])).left_of(left), len(fitted)
                estimates = estimates or (replace(kept.open(past), read=read) if kept else None)
                found = kind.fit(replace(left, estimates=estimates), self.roles, self.without)
                if keep:
                    self.folder.write_arrays(name, flatten(found))
            fitted.append(found)
        if kept and estimates:
            kept.close(past, estimates)
        return Effects(tuple(fitted))

    def copy_to(self, folder: ArrayFolder, past: LinkedPanel) -> None:
        """Store a shard's effects compactly, for a chain in `folder` to read."""
        fitted, left = self.fit(past).fitted, past.panel
        for place, effect in enumerate(fitted):
            left = Effects(fitted[:place][-1:]).left_of(left)
            if fields(effect):
                folder.write_arrays(_file(effect.name, past), flatten(effect.compact(left)), compress=True)


def _file(effect: str, past: LinkedPanel, read: int | None = None) -> str:
    return f"{effect}-{past.shard:05d}-{past.panel.timeline.length}" + (f"-last-{read}" if read else "")
