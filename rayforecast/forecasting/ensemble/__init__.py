"""Blend weights and calibration, both fitted on the backtest.

Takes the members' forecasts and what then sold, as sums that add over shards. Gives a `Blend`.
"""
