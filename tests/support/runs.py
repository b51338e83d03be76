"""Small published runs, made without Ray."""

import numpy as np
import pandas as pd

from rayforecast import Job, Run
from rayforecast.api import prepare
from rayforecast.pipeline import commands, connection
from rayforecast.platform.runtime.progress import Progress


def sales_table(items, stores=(1, 2), periods=70, every="D", seed=0):
    """Poisson sales from 1 January 2024. Each series sells more than the one before."""
    dates = pd.date_range("2024-01-01", periods=periods, freq=every)
    table = pd.MultiIndex.from_product([stores, items, dates], names=["store", "item", "date"]).to_frame(
        False
    )
    rates = np.linspace(2, 30, len(stores) * len(items)).repeat(periods)
    return table.assign(units=np.random.default_rng(seed).poisson(rates))


def publish(sales, output, data=None, command=commands.run, force=True, **settings):
    data = {"sales": sales, "date": "date", "keys": ["store", "item"], "target": "units", **(data or {})}
    job = prepare(Job(data=data, output=str(output), **{"horizon": 7, "models": ["ets"], **settings}))
    published = command(job, Progress(silent=True), force=force, connect=connection.inline)
    return Run(published.output, published.run_id)
