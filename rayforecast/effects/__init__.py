"""What is taken out of sales before a model sees them, and put back into its forecast.

Takes a shard up to an origin. Gives `chain.Effects`: stock-outs, availability, cross effects, prices and
the calendar, in that order. There is no Ray and no I/O here.
N is series, T the periods of history and H the horizon.
"""
