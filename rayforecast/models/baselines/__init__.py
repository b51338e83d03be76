"""Statistical models, vectorised over a shard. N is series, T periods of history, H the horizon."""
