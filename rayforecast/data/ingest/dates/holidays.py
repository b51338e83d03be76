"""`data.holidays`: public holidays and shopping days, as a known column of labels."""

from __future__ import annotations

import re
from collections.abc import Iterator
from datetime import date, timedelta
from functools import lru_cache

import numpy as np
import pyarrow as pa
from dateutil.easter import EASTER_ORTHODOX, EASTER_WESTERN, easter

from rayforecast.data.ingest.codes import codes, compact
from rayforecast.data.ingest.dates.periods import Periods
from rayforecast.data.ingest.findings import EXAMPLES, Findings, as_day
from rayforecast.job.data import DataSpec
from rayforecast.job.regions import find_region
from rayforecast.panel.panel import Covariate

ORDINARY = "none"
DAY_OFF = "Day off in lieu"
"""Every day that stands in for a holiday. Shops trade differently on it than on the holiday itself."""
_FOREMOST = (
    "Christmas Day",
    "Black Friday",
    "Christmas Eve",
    "Easter Sunday",
    "Good Friday",
    "Mother's Day",
    "Valentine's Day",
    "New Year's Day",
    "Father's Day",
)
"""Where holidays share a period, the first of these names it."""
_IN_LIEU = re.compile(r"\(.*observed.*\)|substitut|alternative holiday|in lieu|bridge", re.IGNORECASE)
_THURSDAY, _SUNDAY = 3, 6

_ORTHODOX = "BG BY CY GE GR MD ME MK RO RS RU UA"
_EUROPE = "AT BE CH CZ DE DK EE ES FI FR GB HR HU IE IS IT LI LT LU LV MT NL NO PL PT SE SI SK"
_AMERICAS = "AR BO BR CA CL CO CR DO EC GT HN MX NI PA PE PR PY SV US UY VE"
_WESTERN = f"{_EUROPE} {_AMERICAS} AU NZ PH ZA"
# (month, day) is a fixed date, and (month, weekday, n) the nth such weekday; -1 is the last.
_SHOPPING_DAYS: list[tuple[str, tuple[int, ...], str]] = [
    ("Valentine's Day", (2, 14), f"{_WESTERN.replace('BR ', '')} {_ORTHODOX} CN HK IN JP KR MY SG TH TR TW"),
    ("Valentine's Day", (6, 12), "BR"),
    ("Halloween", (10, 31), "AU CA GB IE NZ PR US"),
    ("Singles' Day", (11, 11), "CN HK ID MY PH SG TH TW VN"),
    ("Christmas Eve", (12, 24), f"{_WESTERN} BG CY GR HK JP KR RO SG"),
    ("New Year's Eve", (12, 31), f"{_WESTERN} {_ORTHODOX} JP KZ TR"),
    (
        "Mother's Day",
        (5, _SUNDAY, 2),
        "AT AU BE BR CA CH CL CN CO CZ DE DK EC EE FI GR HK HR IN IS IT JP LV MY NL NZ PE PH PR SG SK TR TW "
        "US VE ZA",
    ),
    ("Mother's Day", (5, _SUNDAY, 1), "ES HU LT PT"),
    ("Mother's Day", (5, _SUNDAY, -1), "DO SE"),
    ("Mother's Day", (2, _SUNDAY, 2), "NO"),
    ("Mother's Day", (10, _SUNDAY, 3), "AR"),
    ("Mother's Day", (5, 10), "GT MX SV"),
    ("Mother's Day", (5, 26), "PL"),
    (
        "Father's Day",
        (6, _SUNDAY, 3),
        "AR CA CL CN CO CR CZ EC FR GB GR HK HU IE IN JP MX MY NL PA PE PH PR SG SK TR US VE ZA",
    ),
    ("Father's Day", (6, _SUNDAY, 2), "AT BE"),
    ("Father's Day", (8, _SUNDAY, 2), "BR"),
    ("Father's Day", (9, _SUNDAY, 1), "AU NZ"),
    ("Father's Day", (11, _SUNDAY, 2), "EE FI IS NO SE"),
    ("Father's Day", (3, 19), "ES IT PT"),
    ("Father's Day", (6, 23), "PL"),
]


def region_column(spec: DataSpec) -> str | None:
    return spec.holidays.column if spec.holidays and not isinstance(spec.holidays, str) else None


def check_regions(spec: DataSpec, series: pa.Table, findings: Findings) -> None:
    """Say which calendars the series follow, and refuse a region that has none."""
    if isinstance(spec.holidays, str):
        findings.facts.append(("Holidays", f"public holidays and shopping days of {spec.holidays}"))
    elif (name := region_column(spec)) in series.column_names:
        regions, problems = sorted(map(str, compact(series[name]).dictionary.to_pylist())), []
        for region in regions:
            try:
                find_region(region)
            except ValueError as error:
                problems.append(f"data.holidays: in the column {name!r}, {error}")
        findings.problems += problems[:EXAMPLES]
        shown = ", ".join(regions[: 2 * EXAMPLES]) + ", ..." * (len(regions) > 2 * EXAMPLES)
        findings.facts.append(("Holidays", f"public holidays and shopping days by {name}: {shown}"))


def holiday_column(spec: DataSpec, series: pa.Table, periods: Periods) -> Covariate:
    """One row for each region of these series."""
    regions, index = [spec.holidays], np.zeros(len(series), np.int32)
    if spec.holidays and not isinstance(spec.holidays, str):
        column = compact(series[spec.holidays.column])
        regions = column.dictionary.to_pylist() + [None] * bool(column.null_count)
        index = (codes(column) % len(regions)).astype(np.int32)
    rows = [_labels(str(region), periods) for region in regions]
    labels = sorted({ORDINARY}.union(*rows))
    position = {label: number for number, label in enumerate(labels)}
    values = np.array([[position[label] for label in row] for row in rows], np.float32)
    return Covariate(values, index, tuple(labels))


@lru_cache(maxsize=256)
def _labels(region: str, periods: Periods) -> tuple[str, ...]:
    timeline = periods.timeline
    labels = [ORDINARY] * (timeline.length + timeline.horizon)
    try:
        country, part = find_region(region)
    except ValueError:
        return tuple(labels)  # `check_regions` has reported it.
    years = range(timeline.start.year - 1, timeline.future()[-1].item().year + 2)
    days = [*_public_holidays(country, part, years), *(d for y in years for d in _shopping_days(country, y))]
    for day, name in sorted(days, key=lambda holiday: _rank(holiday[1]), reverse=True):
        if 0 <= (period := int(periods.of(as_day(day)))) < len(labels):
            labels[period] = name
    return tuple(labels)


def _rank(name: str) -> tuple[int, str]:
    return _FOREMOST.index(name) if name in _FOREMOST else len(_FOREMOST) + (name == DAY_OFF), name


def _public_holidays(country: str, part: str | None, years: range) -> Iterator[tuple[date, str]]:
    import holidays

    calendar = holidays.country_holidays(country, subdiv=part, years=years, language="en_US")
    for day in sorted(calendar):
        for name in calendar.get_list(day):
            yield day, DAY_OFF if _IN_LIEU.search(name) else re.sub(r" ?\(estimated\)", "", name)


def _shopping_days(country: str, year: int) -> Iterator[tuple[date, str]]:
    for name, rule, countries in _SHOPPING_DAYS:
        if country in countries.split():
            yield date(year, *rule) if len(rule) == 2 else _nth_weekday(year, *rule), name
    if country not in f"{_WESTERN} {_ORTHODOX}".split():
        return
    black_friday = _nth_weekday(year, 11, _THURSDAY, 4) + timedelta(1)
    yield black_friday, "Black Friday"
    yield black_friday + timedelta(3), "Cyber Monday"
    sunday = easter(year, EASTER_ORTHODOX if country in _ORTHODOX.split() else EASTER_WESTERN)
    yield sunday - timedelta(2), "Good Friday"
    yield sunday - timedelta(1), "Holy Saturday"
    yield sunday, "Easter Sunday"
    if country in ("GB", "IE"):
        yield sunday - timedelta(21), "Mother's Day"
    if country == "FR":
        # It gives way to Pentecost.
        last = _nth_weekday(year, 5, _SUNDAY, -1)
        yield last + timedelta(7 * (last == sunday + timedelta(49))), "Mother's Day"
    if country == "US":
        yield _nth_weekday(year, 2, _SUNDAY, 1 + (year >= 2022)), "Super Bowl"


def _nth_weekday(year: int, month: int, weekday: int, n: int) -> date:
    """Negative `n` counts from the end of any month but December."""
    first = date(year, month + (n < 0), 1)
    return first + timedelta((weekday - first.weekday()) % 7 + 7 * (n - (n > 0)))
