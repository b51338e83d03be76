"""What the trees read: a table with a row for each window and step of the horizon."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, fields
from typing import Any, ClassVar

import numpy as np

from rayforecast.panel.encoding import Encoding
from rayforecast.panel.linked import LinkedPanel

SCALE_DIVISOR = 4
"""Brings the first feature, the log of the scale, to the size of the others."""


@dataclass(frozen=True)
class FeatureTable:
    numbers: np.ndarray
    """float32 [rows, features]; NaN where missing."""
    labels: np.ndarray
    """float32 [rows, features]: the codes of categorical features."""
    shared: np.ndarray
    """float32 [rows, features] that a whole group shares. A tree could tell the date by them."""
    target: np.ndarray
    """Sales, in units of the window's scale."""
    weight: np.ndarray
    """The window's scale, or zero if it is not served or the target is unknown."""
    scale: np.ndarray
    """Zero for a window that has too little history, or no sale in it."""
    period: np.ndarray
    """The period of each target."""

    def __len__(self) -> int:
        return len(self.target)

    @property
    def log_scale(self) -> np.ndarray:
        return self.numbers[:, 0] * SCALE_DIVISOR

    def take(self, rows: np.ndarray) -> FeatureTable:
        return FeatureTable(*(getattr(self, field.name)[rows] for field in fields(self)))

    @staticmethod
    def join(parts: list[FeatureTable]) -> FeatureTable:
        return FeatureTable(
            *(np.concatenate([getattr(x, field.name) for x in parts]) for field in fields(FeatureTable))
        )


@dataclass(frozen=True)
class Recipe:
    """The size of sample, and the trees, that suit a set of features."""

    rows_a_step: int
    """For each training step."""
    most_rows: int
    steps_a_window: int
    rows_a_target: int | None
    """The most rows for each period of each series. None: one for each step of the horizon."""
    most_trees: int
    leaves: int
    learning_rate: float
    categorical: bool
    """Whether a split may take any set of labels. Otherwise it takes a range of their codes."""
    parameters: dict[str, Any]
    """LightGBM's, for the mean."""


class Features(ABC):
    """Turns the windows of a panel into rows."""

    NAME: ClassVar[str]
    """Stored with the trees."""
    RECIPE: ClassVar[Recipe]

    def __init__(self, linked: LinkedPanel, encoding: Encoding) -> None:
        self.encoding = encoding

    @abstractmethod
    def table(self, rows: np.ndarray, origins: np.ndarray, steps: np.ndarray) -> FeatureTable:
        """A row for each of `steps` [windows, k], window by window."""
