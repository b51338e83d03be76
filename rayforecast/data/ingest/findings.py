"""What ingest has to say about the data, gathered so that all of it is said at once."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import date, timedelta

from rayforecast.errors import DataError
from rayforecast.job.limits import MAX_LABELS
from rayforecast.section import listing

EXAMPLES = 5
"""How many instances of one complaint are shown."""


@dataclass
class Findings:
    problems: list[str] = field(default_factory=list)
    """Each stops a run."""
    warnings: list[str] = field(default_factory=list)
    facts: list[tuple[str, str]] = field(default_factory=list)
    """What was understood, as (label, text)."""

    def add(self, other: Findings) -> None:
        self.problems = list(dict.fromkeys(self.problems + other.problems))
        self.warnings = list(dict.fromkeys(self.warnings + other.warnings))
        self.facts += other.facts

    def add_some(self, others: Iterable[Findings], location: str) -> None:
        """Add the findings of a table's pieces. A thousand files with one fault give a few lines."""
        found = list(others)
        problems = [text for other in found for text in other.problems]
        warnings = [text for other in found for text in other.warnings]
        self.add(Findings(_some(problems, location, "problems"), _some(warnings, location, "warnings")))

    def error(self) -> DataError:
        if len(self.problems) == 1:
            return DataError(self.problems[0])
        lines = "".join(f"\n- {problem}" for problem in self.problems)
        return DataError(f"The data has {len(self.problems)} problems:{lines}")


def _some(texts: list[str], location: str, noun: str) -> list[str]:
    distinct, shown = list(dict.fromkeys(texts)), 2 * EXAMPLES
    rest = len(distinct) - shown
    return distinct[:shown] + [f"{location}: and {rest:,} more {noun}."] * (rest > 0)


def too_many_labels(location: str, name: str, examples: list[str]) -> str:
    return (
        f"{location}: {name!r} has labels such as {quoted(examples)}, and more of them than the limit on "
        f"distinct labels of a covariate, {MAX_LABELS:,}. Group them, or take the column out of the job."
    )


def no_history(location: str, count: int, examples: str, noun: str = "series") -> str:
    return (
        f"{location} names {count:,} {noun} with no sales up to the cutoff, which "
        f"{'is' if count == 1 else 'are'} not forecast: {examples}. Check the spelling, or to forecast what "
        "has never sold, list it in data.assortment."
    )


def unsold_noun(on: Sequence[str], keys: Sequence[str], count: int) -> str:
    return "series" if len(on) == len(keys) else f"value{'s' * (count > 1)} of {quoted(on)}"


def naming(row: Mapping[str, object]) -> str:
    """A row as users would point at it: `store='7', item='A'`."""
    return ", ".join(f"{column}={value!r}" for column, value in row.items())


def quoted(names: Iterable[str]) -> str:
    return listing([repr(name) for name in names])


def some(examples: Sequence[str], count: int) -> str:
    """The first few of `count` examples."""
    rest = count - min(len(examples), EXAMPLES)
    return "; ".join(examples[:EXAMPLES]) + f"; and {rest:,} more" * (rest > 0)


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def as_date(day: int) -> date:
    """Days are counted from 1970, as in Arrow's `date32`."""
    return date(1970, 1, 1) + timedelta(int(day))


def as_day(when: date) -> int:
    return (when - date(1970, 1, 1)).days
