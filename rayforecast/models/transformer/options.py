"""The transformer's options."""

from __future__ import annotations

from typing import Any, ClassVar, Literal, Self

from pydantic import Field, model_validator

from rayforecast.models.options import NetworkOptions, check_heads


class TransformerOptions(NetworkOptions):
    PAPER: ClassVar[dict[str, Any]] = {
        "width": 512,
        "heads": 8,
        "layers": 6,
        "feed_forward": 4,
        "patch": 1,
        "decoding": "stepwise",
        "dropout": 0.1,
        "loss": "mse",
        "optimiser": "adam",
        "schedule": "warmup",
        "learning_rate": (512 * 4000) ** -0.5,
        "weight_decay": 0.0,
    }
    ABLATIONS: ClassVar[dict[str, dict[str, Any]]] = {
        "1 head": {"heads": 1},
        "4 heads": {"heads": 4},
        "2 layers": {"layers": 2},
        "stepwise decoding": {"decoding": "stepwise"},
    }
    SPACE: ClassVar[dict[str, Any]] = {
        "heads": [1, 2, 4, 8],
        "layers": [1, 2, 3],
        "width": [32, 48, 64],
        "learning_rate": {"low": 1e-3, "high": 3e-2, "log": True},
    }

    context: int = Field(56, ge=2, le=1024, description="Periods that the encoder reads.")
    width: int = Field(48, ge=2, le=4096, description="The size of a token.")
    heads: int = Field(2, ge=1, le=64, description="Attention heads.")
    layers: int = Field(1, ge=1, le=24, description="Layers in the encoder, and in the decoder.")
    feed_forward: int = Field(2, ge=1, le=8, description="The feed-forward width, as a multiple of `width`.")
    patch: int = Field(7, ge=1, le=64, description="Periods in one encoder token.")
    decoding: Literal["direct", "stepwise"] = Field(
        "direct", description="The horizon in one pass, or step by step from shifted outputs."
    )

    @model_validator(mode="after")
    def _check(self) -> Self:
        check_heads(self.width, self.heads)
        return self
