"""Stored forecasts against the sales that followed, for `rayforecast accuracy` and each run's track record.

Takes today's shards, earlier runs (`past.py`) and the tables of `compare` (`rivals.py`). Gives sums by any
keys or attributes (`tally.py`), on the same rows for every forecast. `stage.py` has the rounds of work.
"""
