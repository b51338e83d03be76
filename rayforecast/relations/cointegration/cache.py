"""Results of earlier runs' tests, found again by the sales that they were computed from."""

from __future__ import annotations

import hashlib
from dataclasses import dataclass

import numpy as np

from rayforecast.errors import Damaged
from rayforecast.platform.storage.folder import Folder

CACHE_VERSION = 1
"""Raise this when the tests or Algorithm 1 change, so that stored results are not reused."""
DIGEST_BYTES = 16


def digest_windows(windows: np.ndarray) -> np.ndarray:
    """uint8 [M, DIGEST_BYTES] for sales [M, S, T]. It covers all that a result depends on."""
    header = repr((CACHE_VERSION, windows.shape[1:], windows.dtype.str)).encode()
    digests = b"".join(
        hashlib.sha256(header + window.tobytes()).digest()[:DIGEST_BYTES] for window in windows
    )
    return np.frombuffer(digests, np.uint8).reshape(-1, DIGEST_BYTES)


@dataclass(frozen=True)
class ResultCache:
    """One row of `values` for each digest, the most recently used first."""

    digests: np.ndarray
    values: np.ndarray
    capacity: int = 0
    """Twice the most rows that one run has used, so that a short run does not evict a long one's."""

    @classmethod
    def read(cls, folder: Folder, name: str, width: int) -> ResultCache:
        """Empty if the file is absent, damaged or of another width: all of it can be computed again."""
        try:
            arrays = folder.read_arrays(name)
            if arrays["values"].shape[1] == width:
                return cls(arrays["digests"], arrays["values"], int(arrays["capacity"]))
        except (FileNotFoundError, Damaged):
            pass
        return cls(np.empty((0, DIGEST_BYTES), np.uint8), np.empty((0, width), np.int8))

    def write(self, folder: Folder, name: str) -> None:
        arrays = {"digests": self.digests, "values": self.values, "capacity": np.array(self.capacity)}
        folder.write_arrays(name, arrays)

    def find(self, digests: np.ndarray) -> np.ndarray:
        """The row of each digest, or -1."""
        rows = {digest: row for row, digest in enumerate(_keys(self.digests).tolist())}
        return np.array([rows.get(digest, -1) for digest in _keys(digests).tolist()], np.int64)

    def updated(self, digests: np.ndarray, values: np.ndarray) -> ResultCache:
        capacity = max(self.capacity, 2 * len(digests))
        digests, values = np.concatenate([digests, self.digests]), np.concatenate([values, self.values])
        kept = np.sort(np.unique(_keys(digests), return_index=True)[1])[:capacity]
        return ResultCache(digests[kept], values[kept], capacity)


def _keys(digests: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(digests).view(f"V{DIGEST_BYTES}")[:, 0]
