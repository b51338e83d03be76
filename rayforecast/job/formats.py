"""`data.format`: how the files are laid out, and what settles one that could be read in two ways."""

from __future__ import annotations

from typing import Any, Literal, Self
from zoneinfo import ZoneInfo

from pydantic import Field, field_validator, model_validator

from rayforecast.section import Section

DateOrder = Literal["day_first", "month_first", "year_first"]
WeekNumbering = Literal["iso", "retail", "us"]
DateUnit = Literal["year", "quarter", "month", "week", "day"]
SINGLE_KEY = "series"
"""The key of a job with `keys: []`."""
_DATE_PARTS = [{"year", "month", "day"}, {"year", "month"}, {"year", "week"}, {"year", "quarter"}, {"year"}]


class FileFormat(Section):
    """How the files are written. Most keys are detected from the files when they are left out."""

    layout: Literal["column_per_series", "row_per_unit", "single_series"] | None = Field(
        default=None, description="For sales without a column for the last key, or for the target."
    )
    ignore: list[str] = Field(
        default=[], description="With `column_per_series`, columns that are not series."
    )
    header: list[str] = Field(default=[], description="The column names of sales files without a header row.")
    date_names: list[str] = Field(
        default=[], description="Other names that the date column has in some files."
    )
    date_parts: dict[DateUnit, str] = Field(
        default={}, description="The columns that make up the date: `{year: yr, week: wk}`."
    )
    date_code: str | None = Field(
        default=None, description="The calendar table's column whose codes, such as `d_1`, date the sales."
    )
    weeks: WeekNumbering | None = Field(
        default=None, description="How weeks are numbered. ISO, unless they are marked as fiscal."
    )
    date_order: DateOrder | None = Field(default=None, description="How to read a date such as `03/04/24`.")
    decimal: Literal[".", ","] | None = Field(
        default=None, description="The decimal mark, which settles `1,234`."
    )
    encoding: str | None = Field(
        default=None, description="The code page of files that are not Unicode: `cp1251`."
    )
    delimiter: str | None = Field(
        default=None, description="A delimiter besides comma, semicolon, tab and bar."
    )
    sheets: list[str] = Field(
        default=[], description="The sheets to read, where a workbook has several that fit."
    )
    empty: list[str] = Field(default=[], description="Texts that stand for an empty cell, such as `n/a`.")
    labels: list[str] = Field(
        default=[], description="Columns that hold labels, even where they look like numbers."
    )
    totals: list[str] = Field(
        default=[], description="Values of a key, such as `All stores`, whose sales are sums of the others."
    )
    timezone: str | None = Field(
        default=None,
        description="The zone whose dates count, such as `Europe/Paris`, for timestamps with an offset.",
    )

    @field_validator("sheets", "empty", "labels", "totals", "ignore", "header", "date_names", mode="before")
    @classmethod
    def _as_texts(cls, value: Any) -> Any:
        """YAML reads a sheet named 2024, or the marker -999, as a number."""
        values = value if isinstance(value, list) else [value]
        return [str(item) if type(item) in (int, float) else item for item in values]

    @field_validator("date_parts")
    @classmethod
    def _check_date_parts(cls, parts: dict[DateUnit, str]) -> dict[DateUnit, str]:
        if parts and (set(parts) not in _DATE_PARTS or len(set(parts.values())) < len(parts)):
            raise ValueError(
                "takes a column for year, and others for week, quarter, month, or month and day."
            )
        return parts

    @model_validator(mode="after")
    def _check_together(self) -> Self:
        if self.ignore and self.layout != "column_per_series":
            raise ValueError(
                "`ignore` needs `layout: column_per_series`. Other columns are read only if named."
            )
        if self.header and not all(name.strip() for name in self.header):
            raise ValueError("`header` has an empty name. Name each column.")
        return self

    @field_validator("encoding")
    @classmethod
    def _check_encoding(cls, name: str | None) -> str | None:
        try:
            "a".encode("utf-8" if name is None else name)
        except (LookupError, ValueError):
            raise ValueError(
                f"{name!r} is not an encoding. Use a name such as cp1252 or shift_jis."
            ) from None
        return name

    @field_validator("delimiter")
    @classmethod
    def _check_delimiter(cls, mark: str | None) -> str | None:
        if mark is not None and (len(mark) != 1 or not mark.isascii() or mark in '"\r\n\0'):
            raise ValueError("the delimiter is one ASCII character, other than a quote or a line break.")
        return mark

    @field_validator("timezone")
    @classmethod
    def _check_timezone(cls, name: str | None) -> str | None:
        try:
            if name is not None:
                ZoneInfo(name)
        except (KeyError, ValueError, OSError):
            raise ValueError(f"{name!r} is not a time zone. Use a name such as Europe/Paris.") from None
        return name


def with_single_series(data: Any) -> Any:
    """A `data` section with `keys: []` gets the key `series`, whose one value is the target's name."""
    if not isinstance(data, dict) or data.get("keys") != []:
        return data
    given = data.get("format") or {}
    settings = given.model_dump(exclude_defaults=True) if isinstance(given, FileFormat) else given
    if not isinstance(settings, dict) or settings.get("layout") == "column_per_series":
        return data | {"keys": [SINGLE_KEY]}
    key = SINGLE_KEY if SINGLE_KEY not in (data.get("date"), data.get("target")) else "series_name"
    return data | {"keys": [key], "format": settings | {"layout": settings.get("layout") or "single_series"}}
