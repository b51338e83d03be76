"""Loops that numba compiles. Each has a counterpart in numpy or in a library, which gives the same result.

The counterpart serves small inputs, for which loading numba would cost more than it saves, and is the oracle
of the loop's test. The machine code is cached on disk, so a machine compiles it once for each installation.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import Any

LARGE = 200_000
"""From this many cells of input, a compiled loop is used."""


@cache
def compiled(loop: Callable[..., Any]) -> Callable[..., Any]:
    import numba

    try:
        return numba.njit(loop, cache=True, error_model="numpy")
    except RuntimeError:  # Neither the package's folder nor the user's cache can be written to.
        return numba.njit(loop, error_model="numpy")
