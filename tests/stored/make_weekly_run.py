"""Run this with a release on the path, to store a weekly run of it with prices, drivers and lead times."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import yaml
from make_run import keep_sample

from rayforecast import Job, run

HORIZON = 6
JOB = {
    "data": {
        "sales": "sales.parquet",
        "date": "date",
        "keys": ["store", "item"],
        "target": "units",
        "frequency": "week",
        "known": ["price", "promo"],
        "price": "price",
        "categories": ["dept"],
    },
    "horizon": HORIZON,
    "output": "forecasts",
    "models": ["pooled", "ets"],
    "aggregates": [[], ["store"]],
    "backtest": {"origins": 2},
    "explain": ["price", "promo"],
    "lead_times": [3],
}


def weekly_chain(stores=3, items=6, weeks=130):
    """Synthetic sales with a summer season, price changes and promotions."""
    random, dates = np.random.default_rng(0), pd.date_range("2022-01-03", periods=weeks + HORIZON, freq="7D")
    promo = random.random((items, len(dates))) < 0.15
    price = random.choice([1, 1, 1, 0.85, 1.15], promo.shape) * np.where(promo, 0.9, 1)
    season = 1 + 0.3 * np.sin(2 * np.pi * (dates.day_of_year.to_numpy() - 100) / 365)
    rate = random.uniform(20, 90, (stores, items, 1)) * season * price**-1.5 * 1.6**promo
    units = random.poisson(rate).astype(float)
    units[..., weeks:] = np.nan
    names = ["store", "item", "date"]
    table = pd.MultiIndex.from_product([range(stores), range(items), dates], names=names).to_frame(False)
    return table.assign(
        units=units.ravel(),
        price=np.tile((3 * price).round(2).ravel(), stores),
        promo=np.tile(promo.ravel(), stores).astype(int),
        dept=np.where(table["item"] < 3, "dairy", "dry"),
    )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        chain = Path(scratch, "chain")
        chain.mkdir()
        weekly_chain().to_parquet(chain / "sales.parquet")
        (chain / "job.yaml").write_text(yaml.safe_dump(JOB, sort_keys=False))
        published = run(Job.load(chain / "job.yaml"))
        keep_sample(chain, Path(published.path), f"format-{published.manifest['format_version']}-weekly")
