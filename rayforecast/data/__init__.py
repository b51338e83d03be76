"""From users' files to checked shards: `readers` type the rows, and `ingest` makes shards of them.

`scaffold` is `rayforecast init`, which drafts a job from the files.
"""
