"""From users' files to checked shards: `readers` type the rows, and `ingest` makes shards of them.

`choice` reads the tables whose rows choose series and periods, such as a scenario's changes.
`scaffold` is `rayforecast init`, which drafts a job from the files.
"""
