"""The calendar as an effect of the chain: its parts, each as strong as the evidence allows."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np

from rayforecast.effects.calendar.events import event_numbers
from rayforecast.effects.calendar.patterns import PARTS, Patterns, split, weakened
from rayforecast.effects.calendar.trial import NAMES, earned_weights
from rayforecast.effects.effect import Effect, Multiplier
from rayforecast.effects.prices.regression import Slopes
from rayforecast.panel.arrays import TINY, ratio
from rayforecast.panel.kinds import classify
from rayforecast.panel.linked import LinkedPanel
from rayforecast.panel.panel import Panel
from rayforecast.panel.roles import Roles

_STEPS, _UNKNOWN, _ZERO, _KEPT_YEARS = 64, -32768, -32767, 1.1
"""A run keeps about a year of the adjusted sales, as 64ths of their logs against the sales."""


@dataclass(frozen=True)
class RetailCalendar(Effect):
    name = "calendar"

    sales: np.ndarray
    """[N, T]: with all removed but the known columns' lift, which most models learn better themselves.

    It may have only the latest periods, where no model reads further back."""
    filled: np.ndarray
    ahead: np.ndarray
    """This and the next three are as in `Multiplier`, under the plan that was fitted to."""
    lately: np.ndarray
    unrepeated: np.ndarray
    replaced: np.ndarray
    weights: np.ndarray
    """[parts, N, 1]: what each part earned."""
    slopes: Slopes

    @classmethod
    def fit(cls, past: Panel, roles: Roles, without: Collection[str] = ()) -> RetailCalendar:
        earned = past.estimate(
            f"weights of {NAMES}", lambda: earned_weights(past, roles)[None].repeat(len(past), axis=0)
        )
        weights = earned[np.arange(len(past)), :, classify(past.sales, past.timeline.season)].T[..., None]
        # However little one-offs have mattered, a sale of thirty times the usual must not set the level.
        weights[NAMES.index("one_offs")] = weights[NAMES.index("one_offs")].clip(0.5, 1)
        for key in PARTS.keys() & without:
            weights[[NAMES.index(name) for name in PARTS[key]]] = 0
        patterns = Patterns.fit(past, roles, read=past.estimates.read if past.estimates else None)
        found, end = patterns.weighed(dict(zip(NAMES, weights, strict=True))), patterns.timeline.length
        sales, multiplier = found.sales * found.lift[:, :end], found.multiplier / found.lift
        lately = multiplier[:, :end][:, -past.timeline.frequency.recent :].mean(axis=1, keepdims=True)
        ahead = multiplier[:, end:], lately, found.unrepeated, found.replaced
        return cls(sales, found.filled, *ahead, weights, patterns.slopes)

    def multiplier(self, panel: Panel) -> Multiplier:
        return Multiplier(None, self.ahead, self.lately, self.unrepeated, self.replaced)

    def remove(self, linked: LinkedPanel, past: np.ndarray | None, for_training: bool) -> LinkedPanel:
        """Models forecast poorly after months of nothing, so those are filled in, but not to train on."""
        sales = np.where(self.filled, np.float32(np.nan), self.sales) if for_training else self.sales
        panel, lift, older = linked.panel, None, linked.panel.timeline.length - sales.shape[1]
        if sales.dtype == np.int16:
            base = _base(panel.sales[:, older:])
            sales = np.where(sales == _UNKNOWN, np.nan, base * np.exp(sales / _STEPS)).astype(np.float32)
        if older:
            sales = np.hstack([panel.sales[:, :older], sales])
        if self.slopes.terms and not for_training:
            lift = _lift(self.slopes, self.weights, panel, 0 if self.sales.dtype == np.int16 else older)
        return replace(linked, panel=replace(panel, sales=sales, lift=lift))

    def compact(self, panel: Panel) -> RetailCalendar:
        sales = self.sales[:, -round(_KEPT_YEARS * panel.timeline.year) :]
        logs = np.log(np.maximum(sales / _base(panel.sales[:, -sales.shape[1] :]), TINY))
        codes = np.where(sales == 0, _ZERO, np.nan_to_num(np.rint(_STEPS * logs), nan=_UNKNOWN))
        return replace(
            self, sales=codes.astype(np.int16), filled=self.filled[:0], replaced=self.replaced[:, :0]
        )

    def replanned(self, before: Panel, after: Panel, roles: Roles) -> RetailCalendar:
        changed = [name for name, each in after.known.items() if each is not before.known[name]]
        if all(event_numbers(before.known[name]) is None for name in changed):
            return self

        def ahead(panel: Panel) -> np.ndarray:
            patterns = Patterns.fit(panel, roles, before)
            found = patterns.weighed(dict(zip(NAMES, self.weights, strict=True)))
            return (found.multiplier / found.lift)[:, panel.timeline.length :]

        # `self` may rest on an earlier run's estimates, so the new fit only says how far the plan moves it.
        old = ahead(replace(after, known={name: before.known[name] for name in after.known}))
        return replace(self, ahead=ahead(after) * np.where(old > 0, ratio(self.ahead, old), 1))


def _base(sales: np.ndarray) -> np.ndarray:
    return np.where(sales > 0, sales, np.float32(1))


def _lift(slopes: Slopes, weights: np.ndarray, panel: Panel, first: int = 0) -> np.ndarray:
    """[N, T + H]. Before the period `first`, the lift does not vary."""
    parts = split("known", slopes.logs_in_range(panel)[:, first:])
    found = np.exp(sum(weakened(logs, weights[NAMES.index(name)]) for name, logs in parts.items()))
    return np.pad(found, ((0, 0), (first, 0)), mode="edge") if first else found
