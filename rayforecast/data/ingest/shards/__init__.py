"""The last two rounds of ingest: send the rows to their shards, and build each shard's arrays."""
