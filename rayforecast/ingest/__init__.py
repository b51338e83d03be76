"""Users' files to checked rows to shards."""
