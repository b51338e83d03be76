"""What is slow to learn of a shard and slow to change, such as the lift of each date of the year."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

_FEW_COLUMNS, _MOST_HALF = 16, 6e4


@dataclass(frozen=True)
class Estimates:
    """Arrays by name, with a row for each series. A name says all that an array's columns depend on."""

    ids: np.ndarray
    """int64 [N]: tells each series from the others, in whichever shard and run it is."""
    earlier: dict[str, np.ndarray] = field(default_factory=dict)
    """Those of an earlier run that still hold."""
    used: dict[str, np.ndarray] = field(default_factory=dict)
    read: int | None = None
    """How many of the latest periods the models will read, if not all. Older ones need no adjusting."""

    def of(self, name: str, learn: Callable[[], np.ndarray]) -> np.ndarray:
        """Each builds on those before it, so once one must be learnt, all later ones are too."""
        if name not in self.earlier:
            self.earlier.clear()
        found = self.used[name] = self.earlier[name] if self.earlier else _as_stored(learn())
        return found.astype(np.float32 if found.dtype == np.float16 else found.dtype)


def _as_stored(found: np.ndarray) -> np.ndarray:
    """Wide arrays have three digits, from the start: `predict` at the same cutoff then equals `run`."""
    wide = found.dtype.kind == "f" and found[0].size > _FEW_COLUMNS
    return found.clip(-_MOST_HALF, _MOST_HALF).astype(np.float16) if wide else found
