"""Planners' corrections of the forecast.

`table.py` reads them, `stage.py` shares each row's units over all shards, and `listing.py` says what each
row did. `forecasting/overriding.py` applies them. `levels.py` moves the levels with them, `kept.py` keeps
them under a scenario, and `record.py` scores them once the sales are in.
"""
