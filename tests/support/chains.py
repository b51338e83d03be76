"""A shard of Poisson sales with planted factors."""

from datetime import date

import numpy as np
import pandas as pd
import pyarrow as pa

from rayforecast.effects.calendar.adjustment import RetailCalendar
from rayforecast.effects.chain import Effects
from rayforecast.models.baselines import ets
from rayforecast.panel.panel import Covariate, Panel
from rayforecast.panel.timeline import Timeline
from tests.support.networks import data_spec

EVERY = {"day": "D", "week": "7D", "month": "MS"}


class Chain:
    """Series that sell `rate` a period, times a `factor` [N, T + H] that a test plants."""

    def __init__(
        self, cutoff="2025-05-31", years=3.0, rate=30, items=2, stores=1, frequency="day", horizon=28
    ):
        length = int(years * {"day": 365, "week": 52.2, "month": 12}[frequency])
        past = pd.date_range(end=cutoff, periods=length, freq=EVERY[frequency])
        self.dates = pd.date_range(past[0], periods=length + horizon, freq=EVERY[frequency])
        self.timeline = Timeline(frequency, date.fromisoformat(str(past[0].date())), length, horizon)
        self.store, self.item = np.divmod(np.arange(stores * items), items)
        self.now, self.rate, self.known = length, rate, {}
        self.factor = np.ones((stores * items, length + horizon))

    def flag(self, name, on):
        self.known[name] = Covariate(np.float32([on]), np.zeros(len(self.item), np.int32))

    def panel(self, seed=0):
        sales = np.random.default_rng(seed).poisson(self.rate * self.factor[:, : self.now]).astype(np.float32)
        series = pa.table({"store": self.store.astype(str), "item": self.item.astype(str)})
        return Panel(self.timeline, series, sales, self.known)

    def adjustment(self, seed=0):
        return RetailCalendar.fit(self.panel(seed), data_spec(keys=["store", "item"]))

    def forecast(self, seed=0):
        """Exponential smoothing through the adjustment, as a multiple of `rate`."""
        adjustment = self.adjustment(seed)
        sales = Effects((adjustment,)).left_of(self.panel(seed)).sales
        mean = ets.forecast(sales, self.timeline.season, self.timeline.horizon, (0.5,)).mean
        return mean * adjustment.ahead / self.rate

    @property
    def truth(self):
        return self.factor[:, self.now :]
