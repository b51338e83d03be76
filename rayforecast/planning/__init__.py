"""What a planner asks of a forecast: how much to order, what if, and why.

Takes a run's final forecasts, or a stored run and a table of changes. Gives the run's `lead_times/`,
`rollups/`, `orders/` and `drivers/`, the recent history and the inputs that a run keeps, and the folders
under `OUTPUT/scenarios/`.
"""
