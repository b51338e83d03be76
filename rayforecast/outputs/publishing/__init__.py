"""Turns finished forecasts into a published run.

Takes the final forecasts and the ingested data's totals. Gives the run's Parquet files, the verdict of the
publishing checks, and a new `latest.json`.
"""
