"""What promotions, the calendar, its life cycle and one-offs do to each series.

Takes a shard up to an origin. `patterns.py` estimates each part, `trial.py` weighs them in a backtest, and
`adjustment.py` makes them one effect of the chain. docs/reference/effects.md explains the method.
"""
