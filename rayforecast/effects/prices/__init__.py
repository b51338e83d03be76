"""`data.price`: how each series' sales answer to its price, and to the promotions that come with it.

Takes a shard up to an origin. Gives a `PriceResponse`: a multiplier for each series and period, which never
rises with the price. Models see sales divided by it, and never see the price, so the rule holds for them all.
The calendar uses the same regression for the other known columns.
N is series, T the periods of history, H the horizon, and K the terms of the regression.
"""
