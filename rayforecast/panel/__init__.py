"""A shard as dense arrays, and the windows that networks read from it."""
