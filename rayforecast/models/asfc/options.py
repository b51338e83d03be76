"""ASFC's options."""

from __future__ import annotations

from typing import Any, ClassVar, Self

from pydantic import Field, model_validator

from rayforecast.models.options import Grid, Needs, NetworkOptions
from rayforecast.panel.roles import Roles

CORRECTION = "correction"
"""The note in which a network that corrects a baseline gives its factor for each cell and step."""


class ASFCOptions(NetworkOptions):
    PAPER: ClassVar[dict[str, Any]] = {
        "corrects": False,
        "cells": 20,
        "cell": 0.2,
        "slides": 2,
        "slide": 0.5,
        "context": 10,
        "patch": 1,
        "width": 64,
        "layers": 8,
        "attention_units": 32,
        "total_weight": 0.0,
        "batch_size": 256,
        "dropout": 0.0,
        "loss": "mse",
        "optimiser": "adam",
        "schedule": "constant",
        "learning_rate": 1e-3,
        "weight_decay": 0.0,
    }
    BEFORE: ClassVar[dict[str, Any]] = {"corrects": False}
    ABLATIONS: ClassVar[dict[str, dict[str, Any]]] = {
        "no sliding window": {"slides": 0},
        "no baseline": {"corrects": False},
        "no attention": {"attention": False},
        "no encoder-decoder": {"encoder_decoder": False},
    }
    SPACE: ClassVar[dict[str, Any]] = {
        "width": [16, 24, 32],
        "layers": [1, 2, 3],
        "attention_units": [8, 16, 32],
        "total_weight": [0.0, 1.0, 4.0],
        "learning_rate": {"low": 1e-3, "high": 3e-2, "log": True},
    }

    EFFORT: ClassVar[float] = 0.35
    """A history holds few distinct maps, and more steps only memorise them."""

    corrects: bool = Field(True, description="Correct each series' `ets` forecast, and not start afresh.")
    cells: int = Field(12, ge=2, le=64, description="Cells along each side of a map.")
    cell: float = Field(0.35, gt=0, le=10, description="A cell's side, in deviations of the coordinates.")
    slides: int = Field(2, ge=0, le=8, description="Further positions of the grid along each axis.")
    slide: float = Field(0.33, gt=0, le=4, description="The distance between two positions, in cells.")
    context: int = Field(21, ge=2, le=1024, description="Periods that the ConvLSTM reads.")
    patch: int = Field(7, ge=1, le=64, description="Periods in one step of the ConvLSTM.")
    width: int = Field(16, ge=2, le=1024, description="Channels in a cell's hidden state.")
    layers: int = Field(2, ge=1, le=24, description="ConvLSTM layers, each followed by attention.")
    kernel: int = Field(3, ge=1, le=9, description="The side of a convolution's kernel; odd.")
    attention: bool = Field(True, description="Whether cells attend to the whole map.")
    attention_units: int = Field(16, ge=1, le=1024, description="The size of a query, key and value.")
    encoder_decoder: bool = Field(True, description="Whether an encoder and a decoder wrap the ConvLSTM.")
    total_weight: float = Field(1.0, ge=0, description="The weight of a map's total in the loss.")
    dropout: float = Field(0.1, ge=0, lt=1, description="The share of the read-out's inputs dropped.")
    batch_size: int = Field(6, ge=1, le=65536, description="Maps in a step, over all workers.")

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.kernel % 2 == 0:
            raise ValueError(f"kernel ({self.kernel}) must be odd, so that it is centred on a cell.")
        if self.patch >= self.context:
            raise ValueError(f"patch ({self.patch}) must be less than context ({self.context}).")
        return self

    def needs(self) -> Needs:
        # 0, 1, -1, 2, -2, ...: the grid stays as near to the stores' centre as it can.
        turns = [(n + 1) // 2 if n % 2 else -n // 2 for n in range(self.slides + 1)]
        grid = Grid(self.cells, self.cell, tuple(turn * self.slide for turn in turns))
        return Needs(training=True, corrects=self.corrects, grid=grid)

    def lacks(self, spec: Roles) -> str | None:
        return None if spec.location else "data.location"
