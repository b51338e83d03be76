"""`lightgbm`: gradient-boosted trees, fitted across all series on a bounded sample of their windows.

Takes a table with a row for each window and step: plain lags for days, and else the networks' own inputs.
Gives each series' forecast.
"""
