"""SDPANet's options."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, ClassVar, Literal

from pydantic import Field

from rayforecast.models.options import Blocks, Needs, NetworkOptions


class SDPANetOptions(NetworkOptions):
    PAPER: ClassVar[dict[str, Any]] = {
        "context": 56,
        "filters": 50,
        "width": 128,
        "patch": 1,
        "dropout": 0.2,
        "window": 30,
        "gamma": 0.01,
        "alignment": 1.0,
        "span": None,
        "plans": False,
        "loss": "l1",
        "optimiser": "adam",
        "schedule": "constant",
        "learning_rate": 1e-3,
        "weight_decay": 0.0,
    }
    BEFORE: ClassVar[dict[str, Any]] = {"plans": False}
    ABLATIONS: ClassVar[dict[str, dict[str, Any]]] = {
        "no dynamic kernel": {"kernel": "static"},
        "no hierarchical attention": {"spatial_attention": False, "temporal_attention": False},
        "no temporal attention": {"temporal_attention": False},
        "no spatial attention": {"spatial_attention": False},
        "no alignment loss": {"alignment": 0.0},
        "no uncertainty weights": {"uncertainty": False},
        "no regression": {"regression": "none"},
        "autoregression": {"regression": "own"},
        "no plans": {"plans": False},
        "dynamic convolution": {"kernel": "mixture"},
    }
    SPACE: ClassVar[dict[str, Any]] = {
        "filters": [8, 16, 32],
        "width": [16, 32, 64],
        "context": [28, 56],
        "learning_rate": {"low": 1e-3, "high": 3e-2, "log": True},
    }

    context: int = Field(28, ge=2, le=1024, description="Periods that the kernels read.")
    width: int = Field(24, ge=2, le=4096, description="The size of the LSTMs' state.")
    batch_size: int = Field(32, ge=1, le=65536, description="Blocks in a step, over all workers.")
    block: int = Field(8, ge=2, le=256, description="The most series that are forecast together.")
    window: int = Field(
        30, ge=12, le=1024, description="Periods in a co-integration test, and lags regressed."
    )
    stride: int = Field(7, ge=1, le=1024, description="Periods between co-integration tests.")
    patch: int = Field(7, ge=1, le=64, description="Periods in one cell; at most half the context is used.")
    filters: int = Field(16, ge=2, le=1024, description="Filters in each of the four kernel layers.")
    readout: int = Field(64, ge=2, le=4096, description="The size of each forecast step's state.")
    kernel: Literal["dynamic", "static", "mixture"] = Field(
        "dynamic", description="Weights for each cell, a plain convolution, or attention over plain ones."
    )
    spatial_attention: bool = Field(True, description="Whether an LSTM reweights the filters at each time.")
    temporal_attention: bool = Field(
        True, description="Cosine attention in chained stages; without it, a shared and a main LSTM."
    )
    regression: Literal["subset", "own", "none"] = Field(
        "subset", description="The linear part's lags: also of the series' subset, only its own, or none."
    )
    plans: bool = Field(True, description="Whether the regression also reads its subset's plans.")
    alignment: float = Field(0.1, ge=0, description="The weight of the alignment loss; 0 turns it off.")
    span: int | None = Field(7, ge=2, description="Consecutive steps aligned at once; null: the horizon.")
    gamma: float = Field(0.1, ge=1e-4, description="The smoothing of soft-DTW, in units of a series' level.")
    uncertainty: bool = Field(True, description="Whether the weights of the two losses are learned.")

    def needs(self) -> Needs:
        blocks = Blocks(size=self.block, window=self.window, stride=self.stride)
        return replace(super().needs(), blocks=blocks, plans=self.plans and self.regression == "subset")
