"""The countries and regions that `data.holidays` can name."""

from __future__ import annotations

import difflib
from functools import cache

from rayforecast.section import suggestion


def find_region(text: str) -> tuple[str, str | None]:
    """The country and subdivision that `US` or `US-CA` names. Raises `ValueError` with a suggestion."""
    import holidays

    country, _, part = text.strip().replace("_", "-").partition("-")
    code = _country_codes().get(country.replace(" ", "").casefold())
    if code is None:
        names = [name for name in _country_codes() if len(name) > 3]
        near = difflib.get_close_matches(text.replace(" ", "").casefold(), names, n=3)
        hint = " or ".join(f"{_country_codes()[name]} ({name})" for name in near)
        raise ValueError(
            f"there is no calendar for {text[:60]!r}. {f'Did you mean {hint}? ' * bool(near)}"
            "Give an ISO 3166 code, such as US, GB or DE, or a region, such as US-CA or DE-BY."
        )
    if not part:
        return code, None
    calendar = holidays.country_holidays(code)
    parts = {name: name for name in calendar.subdivisions} | calendar.subdivisions_aliases
    if found := {name.casefold(): value for name, value in parts.items()}.get(part.strip().casefold()):
        return code, found
    regions = [f"{code}-{name}" for name in calendar.subdivisions]
    raise ValueError(f"{code} has no region {part[:60]!r}. {suggestion(text, [code, *regions])}")


@cache
def _country_codes() -> dict[str, str]:
    """Each country's two-letter code, by its codes and its English name, in lower case."""
    from holidays.registry import COUNTRIES

    return {name.casefold(): names[1] for names in COUNTRIES.values() for name in names}
