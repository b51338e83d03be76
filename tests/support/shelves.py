"""A synthetic chain whose items are promoted at random, and in which a test plants cross effects."""

from datetime import date

import numpy as np
import pandas as pd
import pyarrow as pa

from rayforecast.panel.panel import Covariate, Panel
from rayforecast.panel.timeline import Timeline

HORIZON, LIFT, ELASTICITY = 4, 2.5, 2.0
ROLES = {"keys": ["store", "item"], "group": ["store"], "categories": ["shelf"], "known": ["promo", "price"]}


class Shelves:
    """Arrays are [items, weeks], the same in every store. Offers end two weeks before the cutoff."""

    def __init__(self, seed=0, shelves=3, width=5, stores=3, weeks=104):
        self.random, self.stores, self.now = np.random.default_rng(seed), stores, weeks
        self.shelf, shape = np.arange(shelves).repeat(width), (shelves * width, weeks + HORIZON)
        past = np.arange(shape[1]) < weeks - 2
        self.promo = (self.random.random(shape) < 0.12) & past
        self.price = np.where(past, self.random.choice([1, 1, 1, 0.85, 1.1], shape), 1)
        self.level, self.factor = self.random.uniform(60, 140, (shape[0], 1)), np.ones(shape)

    @property
    def lift(self):
        return LIFT**self.promo * self.price**-ELASTICITY

    def compete(self, share=0.7):
        """A nested logit: a shelf sells its attraction to the power `1 - share`."""
        alike = self.shelf[:, None] == self.shelf
        self.factor *= ((alike @ (self.level * self.lift)) / (alike @ self.level)) ** -share
        return self

    def draw(self):
        """[stores, items, past weeks]. Some noise is shared by an item's stores."""
        rate = (self.level * self.lift * self.factor)[:, : self.now]
        rate = rate * self.random.gamma(200, 1 / 200, rate.shape)
        return self.random.poisson(rate, (self.stores, *rate.shape)).astype(np.float32)

    def series(self):
        store, item = np.divmod(np.arange(self.stores * len(self.shelf)), len(self.shelf))
        return {"store": store, "item": item, "shelf": self.shelf[item]}

    def known(self):
        index = self.series()["item"].astype(np.int32)
        return {name: Covariate(getattr(self, name).astype(np.float32), index) for name in ROLES["known"]}

    def panel(self):
        series = pa.table({name: values.astype(str) for name, values in self.series().items()})
        timeline = Timeline("week", date(2022, 1, 3), self.now, HORIZON)
        return Panel(timeline, series, self.draw().reshape(-1, self.now), self.known())

    def table(self):
        weeks = self.now + HORIZON
        units = np.pad(self.draw(), ((0, 0), (0, 0), (0, HORIZON)), constant_values=np.nan)
        columns = {name: values.repeat(weeks) for name, values in self.series().items()}
        columns |= {name: each.values[each.index].ravel() for name, each in self.known().items()}
        dates = np.tile(pd.date_range("2022-01-03", periods=weeks, freq="7D"), units.size // weeks)
        return pd.DataFrame(columns | {"date": dates, "units": units.ravel()})
