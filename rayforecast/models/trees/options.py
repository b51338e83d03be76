"""The options of `lightgbm`."""

from __future__ import annotations

import ctypes
import sys

from pydantic import Field

from rayforecast.models.options import ModelOptions, Needs
from rayforecast.panel.roles import Roles


class TreeOptions(ModelOptions):
    """What is left unset follows the frequency, and for `trees` the training budget too."""

    trees: int | None = Field(None, ge=1, le=10_000, description="Trees for the mean.")
    leaves: int | None = Field(None, ge=2, le=4096, description="The most leaves in a tree.")
    learning_rate: float | None = Field(None, gt=0, le=1, description="The shrinkage of each tree.")
    threads: int = Field(1, ge=1, le=256, description="For fitting. Ray reserves one CPU whatever this is.")

    def lacks(self, spec: Roles) -> str | None:
        """LightGBM's wheel does not bring OpenMP, and slim Linux images do without it."""
        if sys.platform == "linux":
            try:
                ctypes.CDLL("libgomp.so.1")
            except OSError:
                return "the system's OpenMP library (`apt install libgomp1`)"
        return None

    def needs(self) -> Needs:
        return Needs(training=True, totals=True)
