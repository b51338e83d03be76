"""The aggregate levels: their direct forecasts, their reconciliation with the series, and their quantiles."""
