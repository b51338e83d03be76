"""`data.open` and `data.assortment`: nothing sells where a series is closed or not listed."""

from __future__ import annotations

from rayforecast.effects.effect import Effect, Multiplier
from rayforecast.panel.panel import Panel
from rayforecast.panel.roles import Roles


class Availability(Effect):
    name = "availability"

    @staticmethod
    def applies(past: Panel, roles: Roles) -> bool:
        return bool(past.open or past.listed)

    def multiplier(self, panel: Panel) -> Multiplier:
        """Ingest has already made the sales of such periods unknown, so there is nothing to remove."""
        ahead = panel.sellable(slice(panel.timeline.length, None))
        if codes := panel.succession:
            # An item is forecast as one series, and `Forecaster` then shares that among its codes.
            ahead |= codes.gathered(ahead)
        return Multiplier(None, ahead)
