"""What the calendar and recent events do to each series: holidays, paydays, the yearly shape, a new level.

Takes a shard up to an origin. Gives a `RetailCalendar`: a multiplier for each series and period. Models learn
from and forecast sales divided by it, so that all of them know the retail year. docs/reference/effects.md
explains the method. N is series, T the periods of history and H the horizon.
"""
