"""The options of `lightgbm`."""

from __future__ import annotations

import importlib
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
        """LightGBM's wheel does not bring OpenMP, and macOS and slim Linux images do without it."""
        try:
            importlib.import_module("lightgbm")
        except (ImportError, OSError) as error:
            remedy = "brew install libomp" if sys.platform == "darwin" else "apt install libgomp1"
            reason = str(error).partition("\n")[0][:200]
            return f"a LightGBM that loads, which takes the OpenMP library (`{remedy}`; here: {reason})"
        return None

    def needs(self) -> Needs:
        return Needs(training=True, totals=True)
