"""Models of format 1 know no closures, so their levels are still reconciled as when they were scored."""

from __future__ import annotations

import numpy as np

from rayforecast.forecasting.aggregates.calendar import Calendar
from rayforecast.forecasting.aggregates.direct_forecast import DirectForecaster
from rayforecast.forecasting.aggregates.gaussian_process import DirectModel
from rayforecast.forecasting.aggregates.reconcile import Level, Reconciler
from rayforecast.job.columns import TOTAL
from rayforecast.panel.timeline import Timeline


class Format1DirectForecaster(DirectForecaster):
    def _models(self, calendar: Calendar, few: bool) -> list[DirectModel]:
        return [DirectModel(calendar, few)]

    def _latest_origin(self, timeline: Timeline, stride: int) -> int:
        return timeline.length - 1


class Format1Reconciler(Reconciler):
    uses_loadings, limits = False, (-np.inf, np.inf)

    def direct_weights(self, level: Level, origin: int, weight: float) -> np.ndarray:
        trust = level.direct_forecast.trust[:, origin, None]
        if level.name != TOTAL:
            return trust * weight
        # Halfway between open and closed is wrong either way, so a likely closure overrules the series.
        # Only a total that is itself intermittent has closures that are not to be believed.
        regular = (trust > 0.5) | (np.median(level.closing[origin]) < 0.1)
        closure = np.maximum(2 * level.closing[origin] - 1, 0) * np.where(regular, 1, trust)
        return trust * weight + (1 - trust * weight) * closure
