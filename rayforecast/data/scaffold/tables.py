"""What each table adds to the job: attributes, covariates, or the assortment."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from rayforecast.data.ingest.findings import quoted
from rayforecast.data.readers.header import folded, is_total, mentions_total
from rayforecast.data.readers.layouts import file_stem
from rayforecast.data.scaffold import names
from rayforecast.data.scaffold.covariates import CovariateGuess, DatedRows, describe_covariates
from rayforecast.data.scaffold.dating import date_columns
from rayforecast.data.scaffold.preview import TablePreview
from rayforecast.data.scaffold.sample import TableSample, read_sample
from rayforecast.data.scaffold.side_dating import SideDating, find_dating
from rayforecast.errors import DataError
from rayforecast.job.data import DataSpec


@dataclass
class TableRoles:
    """What one table adds to the job."""

    location: str
    dating: SideDating
    fixed: dict[str, pd.Series] = field(default_factory=dict)
    """The columns that are fixed for a series, with their distinct values."""
    covariates: dict[str, CovariateGuess] = field(default_factory=dict)


def sample_sales(preview: TablePreview, spec: DataSpec, free: list[str]) -> TableSample:
    """`free` is the columns that are not part of the date."""
    by_column = spec.format.layout == "column_per_series"
    not_series = [name for name in spec.format.ignore if not is_total(name)] if by_column else free
    not_series = [name for name in not_series if not (preview.headings and mentions_total(name))]
    sample = read_sample(
        preview.location, spec, _readable(preview, spec, [n for n in free if n in not_series])
    )
    if sample.rows.dropna(subset=[spec.date, spec.target]).empty:
        raise DataError(f"{preview.location} has no rows with sales. Check the export.")
    return sample


def _readable(preview: TablePreview, spec: DataSpec, columns: list[str]) -> list[str]:
    """Those that might be attributes or covariates."""
    taken = {folded(name) for name in [spec.date, spec.target, *spec.keys, *date_columns(preview)]}
    columns = [name for name in columns if folded(name) not in taken]
    return [name for name in columns if not preview.is_time(name) and not preview.is_personal(name)]


class TableStudy:
    """Looks at the sales and then at each side table, since a table may join through an earlier one."""

    def __init__(self, spec: DataSpec, previews: list[TablePreview], last_sale: int) -> None:
        self.spec, self.previews, self.last_sale = spec, previews, last_sale
        self.tables: list[TableRoles] = []
        self.remarks: list[str] = []
        self.complete = True
        """Whether every row was read."""
        self._left_out: set[str] = set()
        """Columns that no table may add: a calendar's codes, and names that mean two things."""

    def add_sales(self, sample: TableSample) -> None:
        """On till lines a price belongs to the line, not to the series and date, so it is no covariate."""
        spec, rows, roles = self.spec, sample.rows, TableRoles(sample.location, SideDating("dated"))
        columns = [name for name in rows if name not in (spec.date, spec.target, *spec.keys)]
        series, planned = rows.groupby(spec.keys, observed=True), rows[rows[spec.date] > self.last_sale]
        fixed = [name for name in columns if series[name].nunique().max() <= 1 and planned[name].isna().all()]
        fixed = [name for name in fixed if not names.is_open_flag(name) and not names.is_stock(name)]
        roles.fixed = self._attributes(rows, fixed, series.ngroups)
        if not rows.duplicated([spec.date, *spec.keys]).any():
            dated = DatedRows(rows, spec.date, spec.keys, spec.frequency, self.last_sale, "sales", "")
            roles.covariates = describe_covariates(dated, [name for name in columns if name not in fixed])
        self.tables.append(roles)
        self.complete &= sample.complete

    def add_sides(self) -> None:
        """Undated tables go first, since dated ones may join through them."""
        sides = [(side, find_dating(side, self.previews[1:], self.spec)) for side in self.previews[1:]]
        calendars = [dating.calendar for _, dating in sides if dating.calendar]
        self._left_out |= {code for calendar in calendars for code in calendar.codes}
        self._left_out |= {*self.spec.format.date_parts.values(), self.spec.format.date_code or ""}
        needed = {*self.spec.tables, *(calendar.location for calendar in calendars)}
        for side, dating in sorted(
            sides, key=lambda pair: (pair[1].kind != "undated", pair[1].kind == "coded")
        ):
            roles = TableRoles(side.location, dating)
            try:
                if dating.kind != "assortment":
                    self._add_columns(roles, side, side.location in needed)
                elif any(table.dating.kind == "assortment" for table in self.tables):
                    raise DataError("A job has only one assortment. Put both in one table.")
                self.tables.append(roles)
            except DataError as error:
                self.remarks.append(f"{side.location} is left out. {error}")

    def _add_columns(self, roles: TableRoles, side: TablePreview, is_calendar: bool) -> None:
        spec, kind, rows = self.spec, roles.dating.kind, self._rows(side, roles.dating)
        on = self._join_columns(side, rows)
        columns = [name for name in rows if name not in (spec.date, *on, *self._left_out)]
        if kind == "undated":
            if not on:
                raise DataError(f"It has none of the columns {quoted([spec.date, *spec.keys])} to join on.")
            roles.fixed = self._attributes(rows, columns, len(rows))
            return
        if spec.date not in rows:
            raise DataError(f"Its dates cannot be read. Give them in a column {spec.date!r}.")
        stem, rows = file_stem(side.location), rows.dropna(subset=[spec.date])
        dated = DatedRows(rows, spec.date, on, spec.frequency, self.last_sale, kind, stem)
        roles.covariates = describe_covariates(dated, columns)
        if not roles.covariates and not is_calendar:
            raise DataError(
                "It has no column of values. If it lists promotions or events, add a column of 1s. "
                "If it says when each series is on sale, name it in data.assortment."
            )

    def _rows(self, side: TablePreview, dating: SideDating) -> pd.DataFrame:
        """Under the names that earlier tables gave the columns, and dated by the job's date."""
        date = dating.columns.get("start", self.spec.date)
        earlier = [name for table in self.tables for name in [*table.fixed, *table.covariates]]
        spellings = {folded(name): name for name in earlier}
        columns = _readable(side, self.spec, [name for name in side.values if name not in dating.used])
        columns = [spellings.get(folded(name), name) for name in columns]
        codes = dating.calendar.codes if dating.calendar else []
        wide = [file_stem(side.location)] * bool(side.headings)
        sample = read_sample(
            side.location, self.spec.model_copy(update={"date": date}), columns + wide + codes, codes
        )
        self.complete &= sample.complete
        if dating.calendar:
            return sample.rows.astype(dict.fromkeys(codes, str)).merge(dating.calendar.last_days, on=codes)
        return sample.rows.rename(columns={date: self.spec.date})

    def _join_columns(self, side: TablePreview, rows: pd.DataFrame) -> list[str]:
        """The keys, and the attributes whose values agree with those of the table that gave them."""
        on = [key for key in self.spec.keys if key in rows]
        for giver, name in [(table, name) for table in self.tables for name in table.fixed if name in rows]:
            own, given = _texts(rows[name]), _texts(giver.fixed[name])
            if len(own & given) >= 0.5 * min(len(own), len(given)):
                on.append(name)
                continue
            del giver.fixed[name]
            self._left_out.add(name)
            self.remarks.append(
                f"{name!r} is left out: {giver.location} and {side.location} each have such a column, with "
                "other values. Rename one to use them."
            )
        return on

    def _attributes(self, rows: pd.DataFrame, columns: list[str], count: int) -> dict[str, pd.Series]:
        """Those of the columns that describe a series or join a table. `count` is the things described."""
        values = {name: pd.Series(rows[name].dropna().unique()) for name in columns}
        joining = [name for name in columns if sum(bool(other.find(name)) for other in self.previews) > 1]
        return {
            name: found
            for name, found in values.items()
            if len(found) and _describes(name, found, count, joins=name in joining)
        }


def _describes(name: str, values: pd.Series, count: int, joins: bool) -> bool:
    grouping = names.suggests(name, f"{names.TREE}|{names.BRAND}|region|state")
    if (names.is_incidental(name) and not grouping) or names.is_calendar(name):
        return False
    labels = not pd.api.types.is_numeric_dtype(values)
    # Whole numbers of ten digits are barcodes or phone numbers.
    if not labels and (values >= 1e9).all() and not (values % 1).any():
        return False
    # A label that each has to itself, or that all share, tells a model nothing.
    own = (
        len(values) == count
        and not grouping
        and (names.suggests(name, names.CODE) or (labels and count >= 10))
    )
    return joins or not (own or (len(values) == 1 and not grouping and count > 1))


def _texts(values: pd.Series) -> set[str]:
    whole = (float, np.floating)
    return {
        f"{v:.0f}" if isinstance(v, whole) and v.is_integer() else str(v) for v in values.dropna().unique()
    }
