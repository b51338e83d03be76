"""`rayforecast view`: the planner's page on 127.0.0.1, with a run's exceptions, series, accuracy and orders.

Takes a job's output, in a folder or on S3. It holds only the series' labels in memory, reads the row groups
that a page shows, and writes nothing.
"""
