"""What the columns of a panel mean, for code that must not depend on the job file."""

from __future__ import annotations

from typing import Any, Protocol

HOLIDAYS = "holidays"
"""The known column that `data.holidays` adds."""
RIVALS = "rivals"
"""In `explain`, what other items' prices and promotions do, unless a known column has that name."""


class Roles(Protocol):
    """The columns in each role. A job's `data` section is one, and docs/job.md explains each."""

    keys: list[str]
    static: list[str]
    known: list[str]
    observed: list[str]
    events: list[str]
    group: list[str]
    categories: list[str]
    brand: str | None
    price: str | None
    location: list[str]

    @property
    def holidays(self) -> Any: ...

    @property
    def attributes(self) -> list[str]: ...
