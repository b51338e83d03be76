"""A run's forecasts under a changed plan.

`changes` reads the table and puts it into a shard's plan, and `moves` finds how the shard's forecasts move.
`stage` applies those moves to the published series, `levels` to the published levels, and `impact` adds them
up. So the run's reconciliation holds, and whatever no change reaches keeps its published forecast.
"""
