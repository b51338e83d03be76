"""How good a forecast was.

Takes forecasts and what then sold. Gives scores, both for the backtest and for earlier published runs.
"""
