"""STANet's options."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, ClassVar

from pydantic import Field

from rayforecast.models.options import Needs, NetworkOptions
from rayforecast.panel.roles import Roles


class STANetOptions(NetworkOptions):
    # The paper publishes no sizes, loss or optimiser: these are the plain choices for its metric, RSE.
    PAPER: ClassVar[dict[str, Any]] = {
        "plans": False,
        "loss": "mse",
        "optimiser": "adam",
        "learning_rate": 1e-3,
        "schedule": "constant",
        "weight_decay": 0.0,
    }
    BEFORE: ClassVar[dict[str, Any]] = {"plans": False}
    ABLATIONS: ClassVar[dict[str, dict[str, Any]]] = {
        "no structure": {"category": False, "brand": False},
        "no plans": {"plans": False},
        "no category": {"category": False},
        "no brand": {"brand": False},
        "no bypass": {"bypass": False},
    }
    SPACE: ClassVar[dict[str, Any]] = {
        "heads": [2, 4, 8],
        "recurrent": [16, 32, 64],
        "width": [32, 48, 64],
        "learning_rate": {"low": 1e-3, "high": 3e-2, "log": True},
    }

    width: int = Field(48, ge=2, le=4096, description="The size of each forecast step's state.")
    recurrent: int = Field(32, ge=2, le=4096, description="The GRU's hidden size.")
    heads: int = Field(4, ge=1, le=64, description="Graph attention heads.")
    category: bool = Field(True, description="Link an item to its categories.")
    brand: bool = Field(True, description="Link an item to its brand.")
    plans: bool = Field(True, description="Root the tree in the group, and read each node's plans too.")
    bypass: bool = Field(True, description="Mix in a linear autoregression.")

    def needs(self) -> Needs:
        return replace(super().needs(), parents=True, plans=self.plans and (self.category or self.brand))

    def lacks(self, spec: Roles) -> str | None:
        wants_graph = self.category or self.brand
        return (
            "data.categories or data.brand" if wants_graph and not (spec.categories or spec.brand) else None
        )
