"""Everything that depends on the length of a period. A new frequency is one entry of `FREQUENCIES`."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, Literal

from pydantic_core import core_schema

FrequencyName = Literal["day", "week", "four_week", "month", "quarter"]
YEAR_DAYS = 365.25


@dataclass(frozen=True)
class Frequency:
    """Every count is in periods. In a message or a stored file, a frequency appears as its name."""

    name: FrequencyName
    days: float
    """The mean length of a period."""
    season: int
    """The cycle that models repeat: a week of days, or else a year."""
    year: int
    """Back to the same time a year earlier, keeping the weekday."""
    spans: tuple[int, ...]
    """Eight rising spans over which a history is summarised."""
    max_cycles: int
    """The most seasons of history that a network's features read."""
    horizon: int
    """What `init` suggests."""
    shown: int
    """The history that the report shows."""
    max_lag: int
    """The longest lag at which STANet's diagnostics look for Granger causality."""
    holiday_reach: int
    """How far to each side a holiday can move sales."""
    error_span: int
    """The history whose errors shape an aggregate level's quantiles."""
    warm_up: int
    """How long an aggregate must have sold before its errors count."""
    months: int = 0
    """The calendar months in a period; 0 if it is counted in days."""

    @staticmethod
    def of(name: str | Frequency) -> Frequency:
        return name if isinstance(name, Frequency) else FREQUENCIES[name]

    def __str__(self) -> str:
        return self.name

    @classmethod
    def __get_pydantic_core_schema__(cls, *_: Any) -> core_schema.CoreSchema:
        return core_schema.no_info_plain_validator_function(
            cls.of, serialization=core_schema.to_string_ser_schema(when_used="always")
        )

    @property
    def noun(self) -> str:
        """One period, in a sentence."""
        return self.name.replace("four_week", "four-week period")

    def counted(self, periods: int) -> str:
        return f"{periods:,} {self.noun}{'s' * bool(periods != 1)}"

    @property
    def has_weekdays(self) -> bool:
        return self.days == 1

    @property
    def has_days_of_month(self) -> bool:
        """Whether a period is short enough to fall early or late in a month."""
        return self.days <= 7

    @property
    def week(self) -> int:
        """The shortest run of periods in which weekdays cancel: 7 days, or any one longer period."""
        return 7 if self.has_weekdays else 1

    @property
    def short(self) -> int:
        return self.spans[2]

    @property
    def recent(self) -> int:
        """The span whose mean is a series' present level: 28 days, 8 weeks or 6 months."""
        return self.spans[4]


DAY = Frequency(
    "day",
    days=1,
    season=7,
    year=364,
    spans=(1, 3, 7, 14, 28, 56, 112, 364),
    max_cycles=56,
    horizon=28,
    shown=84,
    max_lag=14,
    holiday_reach=3,
    error_span=364,
    warm_up=14,
)
WEEK = Frequency(
    "week",
    days=7,
    season=52,
    year=52,
    spans=(1, 2, 3, 4, 8, 13, 26, 52),
    max_cycles=3,
    horizon=13,
    shown=104,
    max_lag=8,
    holiday_reach=1,
    error_span=104,
    warm_up=4,
)
MONTH = Frequency(
    "month",
    days=YEAR_DAYS / 12,
    season=12,
    year=12,
    spans=(1, 2, 3, 4, 6, 9, 12, 24),
    max_cycles=3,
    horizon=6,
    shown=36,
    max_lag=6,
    holiday_reach=0,
    error_span=48,
    warm_up=3,
    months=1,
)
FOUR_WEEK = replace(
    MONTH, name="four_week", days=28, season=13, year=13, spans=(1, 2, 3, 4, 6, 9, 13, 26), months=0
)
QUARTER = Frequency(
    "quarter",
    days=YEAR_DAYS / 4,
    season=4,
    year=4,
    spans=(1, 2, 3, 4, 5, 6, 8, 12),
    max_cycles=3,
    horizon=4,
    shown=20,
    max_lag=4,
    holiday_reach=0,
    error_span=24,
    warm_up=2,
    months=3,
)
FREQUENCIES: dict[str, Frequency] = {each.name: each for each in (DAY, WEEK, FOUR_WEEK, MONTH, QUARTER)}
