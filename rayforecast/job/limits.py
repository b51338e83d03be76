"""Sizes past which a job is refused before it allocates. Each is well above real use."""

MAX_SPAN_DAYS = 36_525
"""From the first sale to the cutoff: a hundred years."""

MAX_LABELS = 10_000
"""Distinct labels of one covariate. Attributes, such as a brand, have no limit."""

MAX_COVARIATES = 256
"""Columns under `known`, `observed` and `events` together."""
