"""The base of every section of the job file."""

from __future__ import annotations

import difflib
from typing import Any

from pydantic import BaseModel, ConfigDict, model_validator


def suggestion(word: str, choices: list[str]) -> str:
    """A sentence that names the nearest of `choices`, or all of them when none is near."""
    nearest = difflib.get_close_matches(word, choices, n=1)
    return f"Did you mean '{nearest[0]}'?" if nearest else f"Choose from: {', '.join(choices)}."


class Section(BaseModel):
    """Immutable, and strict about unknown keys."""

    model_config = ConfigDict(extra="forbid", frozen=True, protected_namespaces=(), allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _reject_unknown_keys(cls, values: Any) -> Any:
        if isinstance(values, dict):
            names = list(cls.model_fields)
            unknown = [
                f"unknown key '{key}'. {suggestion(str(key), names)}" for key in values if key not in names
            ]
            if unknown:
                raise ValueError(" ".join(unknown))
        return values
