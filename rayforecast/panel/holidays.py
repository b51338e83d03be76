"""The public holidays and shopping days of a country or a region."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterator
from datetime import date, timedelta
from functools import lru_cache

from dateutil.easter import EASTER_ORTHODOX, EASTER_WESTERN, easter

from rayforecast.panel.regions import find_region

ORDINARY = "none"
"""The label of a period with no holiday."""
DAY_OFF = "Day off in lieu"
"""Every day that stands in for a holiday. Shops trade differently on it than on the holiday itself."""
_IN_LIEU = re.compile(r"\(.*observed.*\)|substitut|alternative holiday|in lieu|bridge", re.IGNORECASE)
_THURSDAY, _FRIDAY, _SUNDAY = 3, 4, 6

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
    ("Saint Nicholas' Eve", (12, 5), "NL"),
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
_BY_CUSTOM = {"BR": "optional", "CA": "government", "DK": "optional", "JP": "bank", "PT": "optional"}
"""The library's category for days that shops keep though they need not, such as Carnival and Boxing Day."""


@lru_cache(maxsize=256)
def holiday_days(region: str, years: range) -> tuple[tuple[date, str], ...]:
    """Each date with its name. A whole country has the days that most of its regions keep.

    An unknown region has none.
    """
    try:
        country, part = find_region(region)
    except ValueError:
        return ()
    days = [*_public_holidays(country, part, years), *(d for y in years for d in _shopping_days(country, y))]
    customary = _public_holidays(country, part, years, _BY_CUSTOM[country]) if country in _BY_CUSTOM else []
    further = dict([*customary, *([] if part else _in_most_regions(country, years))])
    named = {day for day, _ in days}
    return *days, *((day, name) for day, name in sorted(further.items()) if day not in named)


def _public_holidays(
    country: str, part: str | None, years: range, category: str | None = None
) -> Iterator[tuple[date, str]]:
    import holidays

    calendar = holidays.country_holidays(
        country, subdiv=part, years=years, language="en_US", categories=[category] if category else None
    )
    for day in sorted(calendar):
        # Sweden's law makes a holiday of each Sunday, and some versions of the library list them.
        for name in (name for name in calendar.get_list(day) if name != "Sunday"):
            yield day, DAY_OFF if _IN_LIEU.search(name) else re.sub(r" ?\(estimated\)", "", name)


def _in_most_regions(country: str, years: range) -> Iterator[tuple[date, str]]:
    """The library gives a country only what all its regions keep, so Britain would lack Easter Monday."""
    import holidays

    parts = holidays.country_holidays(country).subdivisions
    names: dict[date, Counter[str]] = {}
    for part in parts:
        for day, name in dict(_public_holidays(country, part, years)).items():
            names.setdefault(day, Counter())[name] += 1
    return ((day, kept.most_common(1)[0][0]) for day, kept in names.items() if 2 * kept.total() > len(parts))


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
    if country == "SE":
        yield date(year, 6, 19) + timedelta((_FRIDAY - date(year, 6, 19).weekday()) % 7), "Midsummer Eve"
    if country == "US":
        yield _nth_weekday(year, 2, _SUNDAY, 1 + (year >= 2022)), "Super Bowl"


def _nth_weekday(year: int, month: int, weekday: int, n: int) -> date:
    """Negative `n` counts from the end of any month but December."""
    first = date(year, month + (n < 0), 1)
    return first + timedelta((weekday - first.weekday()) % 7 + 7 * (n - (n > 0)))
