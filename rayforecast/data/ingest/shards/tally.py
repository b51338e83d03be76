"""What a shard adds to the dataset's figures."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from rayforecast.data.ingest.shards.overlap import Sharing


@dataclass
class Tally:
    period_sales: np.ndarray
    period_series: np.ndarray
    whole_numbers: bool
    counts: Counter[str]
    filled: Counter[str] = field(default_factory=Counter)
    masked: Counter[str] = field(default_factory=Counter)
    labels: dict[str, tuple[str, ...]] = field(default_factory=dict)
    """Cut off just past the limit."""
    problems: dict[str, str] = field(default_factory=dict)
    warnings: dict[str, str] = field(default_factory=dict)
    """Both by subject. Only the first shard's text on a subject is shown."""
    sharing: dict[int, Sharing] = field(default_factory=dict)
    """By file of the sales."""
    examples: dict[str, list[str]] = field(default_factory=dict)
    """For warnings, by their kind."""
    selling_sales: np.ndarray | None = None
    selling_series: np.ndarray | None = None
    excess_sales: np.ndarray | None = None
    """As in `Dataset`."""
    excluding: np.ndarray = field(default_factory=lambda: np.zeros(0, bool))
    """For each row of `data.exclude`, whether it names any of the shard's series."""
    capacity: tuple[float, ...] = ()
    """What the series could sell a period: lately, and then at each step of the horizon."""
