"""The `data` section: where the sales are and what their columns mean."""

from __future__ import annotations

import math
import os
from collections import Counter
from collections.abc import Iterator
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from rayforecast.job.formats import FileFormat, with_single_series
from rayforecast.job.locations import Input, is_table
from rayforecast.job.problems import refuse, shown
from rayforecast.panel.frequency import FrequencyName
from rayforecast.panel.regions import find_region
from rayforecast.panel.roles import HOLIDAYS
from rayforecast.section import Section


def _as_list(value: Any) -> Any:
    return [value] if isinstance(value, str | os.PathLike | dict) or is_table(value) else value


def _name(text: str) -> str:
    if not text.strip():
        raise ValueError("a name should not be empty.")
    return text


def _filler(value: Any) -> Any:
    """Checked here, since pydantic would complain once for each type of the union."""
    if not isinstance(value, int | float | str) or (isinstance(value, float) and not math.isfinite(value)):
        raise ValueError(f"should be a number, a label, true, false or `forward`, but is {shown(value)}.")
    return value


Name = Annotated[str, AfterValidator(_name)]
Names = Annotated[list[Name], BeforeValidator(_as_list)]
Inputs = Annotated[list[Input], BeforeValidator(_as_list)]
Filler = Annotated[bool | float | str, BeforeValidator(_filler)]


class AssortmentSpec(Section):
    """Which series are on sale, and when."""

    table: Input = Field(description="Some or all keys, with a row for each range of dates on sale.")
    start: Name | None = Field(None, description="Its column of first days on sale. Empty: since ever.")
    end: Name | None = Field(None, description="Its column of last days on sale. Empty: for ever.")
    like: Name | None = Field(None, description="Its column of values of the last key to learn from.")
    replaces: Name | None = Field(None, description="Its column of the old codes that new ones take over.")

    @model_validator(mode="before")
    @classmethod
    def _from_path(cls, value: Any) -> Any:
        return {"table": value} if isinstance(value, str | os.PathLike) or is_table(value) else value


class RegionColumn(Section):
    """Holidays that differ from store to store."""

    column: Name = Field(description="A column, fixed for a series, with values such as `US-CA`.")


class RangeColumns(Section):
    """The columns that date a side table by ranges."""

    start: Name = Field(description="The first day on which a row holds.")
    end: Name | None = Field(None, description="The last day. Without it, a row holds until the next.")


def _region(value: Any) -> Any:
    """Checked here, since pydantic would complain once for each type of the union."""
    if isinstance(value, str):
        return "-".join(filter(None, find_region(value)))
    if isinstance(value, dict) and set(value) == {"column"} and isinstance(value["column"], str):
        return RegionColumn(column=_name(value["column"]))
    if value is None or isinstance(value, RegionColumn):
        return value
    raise ValueError(f"should be a region, such as US-CA, or {{column: NAME}}, but is {shown(value)}.")


class DataSpec(Section):
    """The input files and the role of each column."""

    sales: Input = Field(description="The sales rows: a file, a folder or a glob; local or `s3://`.")
    tables: Inputs = Field([], description="Side tables, joined on the columns that they share.")
    date: Name = Field(description="The date column.")
    keys: Names = Field(
        min_length=1, description="The columns that name a series; `[]` if there is only one."
    )
    target: Name = Field(description="The column to forecast. Rows are summed per series and period.")
    frequency: FrequencyName = Field("day", description="The length of a period.")
    missing: Literal["zero", "unknown"] = Field("zero", description="What a period with no row means.")
    static: Names = Field([], description="Columns that are fixed for a series.")
    known: Names = Field([], description="Columns known ahead, through the horizon.")
    observed: Names = Field([], description="Columns known only up to the cutoff.")
    events: Names = Field([], description="Like `observed`, for outside shocks such as an epidemic.")
    fill: dict[str, Filler] = Field(
        {}, description="For each covariate, what fills a gap: a value, or `forward`."
    )
    group: Names = Field([], description="Series that bear on each other. Default: all of them.")
    categories: Names = Field([], description="The product tree, coarse to fine.")
    brand: Name | None = Field(None, description="The brand column.")
    location: Names = Field([], description="The latitude and longitude columns, in that order.")
    weight: Name | None = Field(None, description="A number fixed for a series, for weighted metrics.")
    open: Name | None = Field(None, description="A column, known ahead, that is false or 0 when closed.")
    in_stock: Name | None = Field(None, description="A column that is false, 0 or less when out of stock.")
    assortment: AssortmentSpec | None = Field(None, description="When each series is on sale.")
    exclude: Input | None = Field(None, description="A table of past periods to learn nothing from.")
    holidays: Annotated[str | RegionColumn | None, BeforeValidator(_region)] = Field(
        None, description="A country or region, such as `US-CA`, whose holidays become a known column."
    )
    price: Name | None = Field(None, description="The `known` column that is the selling price.")
    ranges: Annotated[list[RangeColumns], BeforeValidator(_as_list)] = Field(
        [], description="Columns that date side tables by ranges, in place of `date`."
    )
    sparse: Names = Field(
        [], description="`known` columns that list only changes or events, and so may end before the horizon."
    )
    overlap: Literal["latest", "sum"] | None = Field(
        None, description="What counts where several files have sales of one series on one date."
    )
    skip_empty_keys: bool = Field(False, description="Leave out sales rows with an empty key, and warn.")
    merge_similar_keys: bool = Field(
        False, description="Merge keys that differ only by case, spaces, Unicode form or width."
    )
    format: FileFormat = Field(FileFormat.model_validate({}), description="Settles files that are ambiguous.")

    @property
    def covariates(self) -> list[str]:
        """The columns that vary in time."""
        return [*self.known, *self.observed, *self.events]

    @property
    def flags(self) -> list[str]:
        """The columns that say whether a series could sell."""
        return [column for column in (self.open, self.in_stock) if column]

    @property
    def varying(self) -> list[str]:
        """The columns that vary in time and are read from the files."""
        read = [column for column in self.covariates if not (self.holidays and column == HOLIDAYS)]
        return list(dict.fromkeys([*read, *self.flags]))

    @property
    def inputs(self) -> list[str]:
        """Every location that is read: the sales, the side tables, the assortment and the exclusions."""
        optional = [self.assortment.table if self.assortment else None, self.exclude]
        return [self.sales, *self.tables, *filter(None, optional)]

    def with_inputs(self, locations: list[str]) -> Self:
        """This section reading `locations`, which are in the order of `inputs`."""
        update: dict[str, Any] = {"sales": locations[0], "tables": locations[1 : 1 + len(self.tables)]}
        if self.assortment:
            update["assortment"] = self.assortment.model_copy(
                update={"table": locations[1 + len(self.tables)]}
            )
        if self.exclude:
            update["exclude"] = locations[-1]
        return self.model_copy(update=update)

    @property
    def attributes(self) -> list[str]:
        """Every column that is fixed for a series, other than the keys."""
        named = [*self.static, *self.group, *self.categories, self.brand, *self.location, self.weight]
        if isinstance(self.holidays, RegionColumn):
            named.append(self.holidays.column)
        return [column for column in dict.fromkeys(named) if column and column not in self.keys]

    @model_validator(mode="before")
    @classmethod
    def _name_single_series(cls, data: Any) -> Any:
        return with_single_series(data)

    @model_validator(mode="after")
    def _check_roles(self) -> Self:
        if self.holidays and HOLIDAYS not in self.known:
            # From here on it is a known column like any other, but for where its values come from.
            object.__setattr__(self, "known", [*self.known, HOLIDAYS])
        flags = [column for column in self.flags if column not in self.covariates]
        columns = [self.date, self.target, *self.keys, *self.covariates, *flags, *self.attributes]
        problems = [
            f"data: column {column!r} has two roles, or is listed twice. Keep one."
            for column, count in Counter(columns).items()
            if count > 1
        ]
        for role in ("group", "categories", "location"):
            if len(set(names := getattr(self, role))) < len(names):
                problems.append(f"data.{role}: names a column twice. Keep one.")
        if len(self.location) not in (0, 2):
            problems.append("data.location: takes two columns, [latitude, longitude].")
        problems += [
            f"data.fill: {column!r} is not a covariate. List it under known, observed or events."
            for column in self.fill
            if column not in self.covariates
        ]
        refuse([*problems, *self._table_problems()])
        return self

    def _table_problems(self) -> Iterator[str]:
        if self.price and self.price not in self.known:
            yield f"data.price: {self.price!r} is not a known column. List it in data.known too."
        for column in self.sparse:
            if column not in self.known:
                yield f"data.sparse: {column!r} is not a known column. List it in data.known too."
            elif column not in self.fill:
                yield (
                    f"data.sparse: {column!r} needs data.fill, to say what holds between its rows: "
                    "`forward` for prices, or a value such as 0 or `none` for events."
                )
        taken = [self.target, *self.keys, *self.varying, *self.attributes]
        for columns in self.ranges:
            if columns.start == self.date and not columns.end:
                yield f"data.ranges: {self.date!r} alone is no range. Use data.sparse and `fill: forward`."
            if columns.start == columns.end or {columns.start, columns.end} & set(taken):
                yield f"data.ranges: {columns.start!r} or its end has another role too. Keep one."
        if listing := self.assortment:
            named = [name for name in (listing.start, listing.end, listing.like, listing.replaces) if name]
            if len(set(named)) < len(named) or set(named) & set(self.keys):
                yield "data.assortment: start, end, like and replaces each need their own column, and no key."
