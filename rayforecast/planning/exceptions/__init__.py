"""The exception list: the series that a planner should look at first, and why.

Takes the final forecasts, the sales and the run before. Gives `details/exceptions.parquet`.
"""
