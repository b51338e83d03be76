"""Forecasts series that have little or no history of their own: new items, new listings and new stores.

Takes the shards of a job with `data.assortment`, and the origins to forecast from. Gives each shard the
forecasts of its launching series, and the share that they have in the published forecast. Nothing is stored
with the models: the fit is made again at every origin, from what had sold by then.

`index.py` measures the seasons, `summary.py` reduces a shard to a few numbers a series, `model.py`
fits `regression.py` to all shards' summaries, and `forecasting/launches.py` runs them as tasks.
"""
