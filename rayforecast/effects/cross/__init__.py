"""What a price or a promotion takes from rivals, adds to complements, and borrows from the periods after.

Takes a shard up to an origin. Gives `response.CrossEffects`, one effect of the chain.
docs/reference/effects.md explains the method.

An item's *pull* is the log of what its own price and promotions multiply its sales by. A cross effect is a
slope times some pull: that of the item's shelf, of one other item, or its own of a week ago.
N is series, T the periods of history, and H the horizon. A week stands for a longer period too.
"""
