"""The job's `orders`, and what can be wrong with it."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from numbers import Real
from typing import Annotated, Any, NamedTuple, Self

from pydantic import BeforeValidator, Field, model_validator

from rayforecast.job.columns import ON_HAND, ORDER_COLUMNS, UNITS
from rayforecast.job.data import DataSpec
from rayforecast.job.locations import Input
from rayforecast.job.problems import refuse, shown
from rayforecast.section import Section


class Allowed(NamedTuple):
    text: str
    holds: Callable[[Any], Any]
    """Takes a number, or an array of them."""


TERMS = {
    "lead_time": Allowed("a whole number of periods, 0 or more", lambda x: (x >= 0) & (x % 1 == 0)),
    "review": Allowed("a whole number of periods, 1 or more", lambda x: (x >= 1) & (x % 1 == 0)),
    "service_level": Allowed("above 0 and at most 0.9999 (95% is 0.95)", lambda x: (x > 0) & (x <= 0.9999)),
    "holding_cost": Allowed("above 0", lambda x: x > 0),
    "shortage_cost": Allowed("0 or more", lambda x: x >= 0),
    "pack": Allowed("above 0", lambda x: x > 0),
    "minimum": Allowed("0 or more", lambda x: x >= 0),
}
"""The keys that take a number, or the name of a column that holds one for each series."""


def _term(value: Any) -> Any:
    """Checked here, since pydantic would complain once for each type of the union."""
    if isinstance(value, str) and value.strip():
        return value
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise ValueError(f"should be a number or a column's name, but is {shown(value)}.")
    return int(float(value)) if value % 1 == 0 else float(value)


Term = Annotated[int | float | str, BeforeValidator(_term)]


class OrdersSpec(Section):
    """What to order. Each number may instead name a static column, or a column of `stock`."""

    stock: Input = Field(description="The keys, and `on_hand` at the end of the cutoff's period.")
    arriving: Input | None = Field(
        None, description="Open orders: the keys, the date from which each can be sold, and `units`."
    )
    lead_time: Term = Field(description="Periods after the cutoff that pass before this order can be sold.")
    review: Term = Field(1, description="Periods that it must then cover, until the next order can be sold.")
    service_level: Term | None = Field(
        None, description="The chance of not running out in those periods. Or give both costs."
    )
    holding_cost: Term | None = Field(None, description="The cost of a unit left at the end of a period.")
    shortage_cost: Term | None = Field(None, description="The cost of a lost sale.")
    pack: Term | None = Field(None, description="Orders are multiples of it.")
    minimum: Term | None = Field(None, description="An order is 0, or at least this.")

    @property
    def terms(self) -> dict[str, float | str]:
        """Those of `TERMS` that are given."""
        return {key: getattr(self, key) for key in TERMS if getattr(self, key) is not None}

    @model_validator(mode="after")
    def _check_terms(self) -> Self:
        problems = [
            f"orders.{key}: should be {TERMS[key].text}, but is {value:g}."
            for key, value in self.terms.items()
            if not isinstance(value, str) and not TERMS[key].holds(value)
        ]
        aims = [key for key in ("service_level", "holding_cost", "shortage_cost") if key in self.terms]
        if aims not in (["service_level"], ["holding_cost", "shortage_cost"]):
            problems.append(
                "orders: give either service_level, or both holding_cost and shortage_cost. "
                f"It has {' and '.join(aims) or 'none of them'}."
            )
        refuse(problems)
        return self


def order_problems(orders: OrdersSpec, horizon: int | None, spec: DataSpec | None) -> Iterator[str]:
    lead, review = orders.lead_time, orders.review
    least = (0 if isinstance(lead, str) else lead) + (1 if isinstance(review, str) else review)
    if horizon and least > horizon:
        yield (
            f"orders: a lead_time of {lead} and a review of {review} need a horizon of at least {least}, "
            f"and it is {horizon}. Lengthen the horizon, and train again with `rayforecast run`."
        )
    for name in (*spec.keys, spec.date) if spec else ():
        if name.casefold() in (*ORDER_COLUMNS, ON_HAND, UNITS):
            yield f"orders: its tables have a column {name!r} of their own. Rename yours, in the files too."
