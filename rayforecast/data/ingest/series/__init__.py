"""The second round of ingest: list the series, give them their attributes, and lay them out in shards."""
