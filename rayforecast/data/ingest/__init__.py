"""Turns a job's files into shards. It takes a `Job`, and gives a `Dataset` whose shards are `Panel`s.

`stage.ingest` runs it, and `survey.survey` runs it for `check`. After `plan` has read the headers, `staging/`
checks the rows, `dates/` finds the periods, `series/` lists the series, and `shards/` builds the arrays.
"""
