"""Which table gives which column, and what it joins on. Decided from the headers alone."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

from rayforecast.data.ingest.findings import Findings, quoted
from rayforecast.data.ingest.staging.spans import NO_DATE
from rayforecast.data.readers.header import folded
from rayforecast.data.readers.memo import FileMemo
from rayforecast.data.readers.source import Source, open_source
from rayforecast.errors import DataError
from rayforecast.job.data import DataSpec, RangeColumns
from rayforecast.job.limits import MAX_COVARIATES
from rayforecast.job.schema import Job
from rayforecast.panel.roles import HOLIDAYS
from rayforecast.platform.runtime.workers import Workers
from rayforecast.section import suggestion

FORWARD = "forward"
_ROW_NUMBERS = {"", "index", "unnamed: 0", "__index_level_0__"}
"""What pandas and R call the row numbers that they save. These agree between tables by chance."""


@dataclass(frozen=True)
class Table:
    """One input table, without its list of pieces, so it is cheap to send to a task."""

    number: int
    """0 for the sales."""
    location: str
    dated: bool
    identity: list[str]
    """The keys and attributes that it holds."""
    values: list[str]
    """The target and covariates that it holds."""
    labels: list[str]
    """Those of its columns that hold text."""
    links: list[str]
    """Columns of `identity` that the job does not name, and that serve only to join."""
    span: RangeColumns | None = None
    """The columns of its first and last days, if it is dated by ranges."""
    codes: list[str] = field(default_factory=list)
    """The columns that date it through a calendar, if any do."""
    calendar: int = 0
    """The number of that calendar."""

    @property
    def ranged(self) -> bool:
        """Whether a row may hold for more than one day."""
        return bool(self.span or self.codes)

    @property
    def is_sales(self) -> bool:
        return self.number == 0


def plan_tables(job: Job, workers: Workers, memo: FileMemo, findings: Findings) -> list[tuple[Table, Source]]:
    """The tables that can be read, the sales first. One without values only serves as a calendar."""
    spec = job.data
    findings.problems += _job_problems(spec)
    if len(spec.covariates) > MAX_COVARIATES:
        return []
    sources = _open_all(dict(enumerate([spec.sales, *spec.tables])), spec, workers, memo, findings)
    spans = {number: span for number, source in sources.items() if number and (span := _span(spec, source))}
    coded = _coded(spec, sources, set(spans))
    dated = {number for number, source in sources.items() if spec.date in source.columns} | {*spans, *coded}
    codes = {number: set(names) for number, (_, names) in coded.items()}
    for calendar, names in coded.values():
        codes.setdefault(calendar, set()).update(names)
    links = _links(spec, sources, dated, codes)
    for number in sorted({*links, *spans, *codes}):
        # As members of `group` they are read as text, whatever they look like.
        texts = [*links.get(number, []), *sorted(codes.get(number, ())), *_names(spans.get(number))]
        update = {"group": [*spec.group, *texts], "date": NO_DATE if number in spans else spec.date}
        location = sources.pop(number).location
        sources |= _open_all({number: location}, spec.model_copy(update=update), workers, memo, findings)
    planned = []
    for number, source in sorted(sources.items()):
        table = replace(_table(number, source, spec, links.get(number, [])), dated=number in dated)
        calendar, names = coded.get(number, (0, []))
        planned.append((replace(table, span=spans.get(number), codes=names, calendar=calendar), source))
    findings.problems += [
        f"data.ranges: no side table has {quoted(_names(span))} beside a column of data.known, observed or "
        "events. Check the names, and that the table is in data.tables."
        for span in spec.ranges
        if span not in spans.values() and len(sources) > len(spec.tables)
    ]
    if len(sources) > len(spec.tables):
        findings.problems += _missing_columns(spec, list(sources.values()))
    findings.warnings += [
        f"{source.location}: its column {HOLIDAYS!r} is not read, since data.holidays gives its own. "
        "To use both, rename it."
        for source in sources.values()
        if spec.holidays and HOLIDAYS in source.header
    ]
    if 0 in sources and (absent := _missing_from_sales(spec, sources[0])):
        findings.problems += absent
        planned = planned[1:]
    return _usable(planned, spec, findings)


def _open_all(
    locations: dict[int, str], spec: DataSpec, workers: Workers, memo: FileMemo, findings: Findings
) -> dict[int, Source]:
    sources, read = {}, {"known": spec.varying, "observed": [], "events": []}
    for number, location in locations.items():
        try:
            sources[number] = open_source(location, spec.model_copy(update=read), workers, memo)
        except DataError as error:
            findings.problems.append(str(error))
    return sources


def _job_problems(spec: DataSpec) -> list[str]:
    problems = []
    if len(spec.covariates) > MAX_COVARIATES:
        problems.append(
            f"The job names {len(spec.covariates):,} covariates, and the limit on covariates is "
            f"{MAX_COVARIATES}. Shorten data.known, data.observed or data.events."
        )
    if [name[:3].lower() for name in spec.location] in (["lon", "lat"], ["lng", "lat"]):
        problems.append(f"data.location is swapped. Write [{spec.location[1]}, {spec.location[0]}].")
    return problems


def _names(span: RangeColumns | None) -> list[str]:
    return [name for name in (span.start, span.end) if name] if span else []


def _span(spec: DataSpec, source: Source) -> RangeColumns | None:
    """The entry of `data.ranges` that dates this table. One with an end goes first."""
    header = set(map(folded, source.header))
    fitting = [
        span
        for span in spec.ranges
        if set(map(folded, _names(span))) <= header
        and (spec.date not in source.columns or span.start == spec.date)
    ]
    return max(fitting, key=lambda span: bool(span.end)) if fitting and _varying(spec, source) else None


def _varying(spec: DataSpec, source: Source) -> list[str]:
    return [name for name in spec.varying if name in source.columns]


def _unnamed(spec: DataSpec, one: Source, other: Source) -> set[str]:
    """The columns that both tables have, and that the job gives no role."""
    named = [spec.date, spec.target, *spec.keys, *spec.varying, *spec.attributes]
    taken = {name.casefold() for name in named} | _ROW_NUMBERS
    return {name for name in set(one.header) & set(other.header) if name.strip().casefold() not in taken}


def _coded(spec: DataSpec, sources: dict[int, Source], ranged: set[int]) -> dict[int, tuple[int, list[str]]]:
    """For each table with covariates and no dates: its calendar, and the codes that they share."""
    sides = {number: source for number, source in sources.items() if number and number not in ranged}
    calendars = [
        n for n, s in sides.items() if spec.date in s.columns and not set(spec.keys) & set(s.columns)
    ]
    undated = [n for n, s in sides.items() if spec.date not in s.columns]
    # A column that a table of attributes has too, such as `state`, links to that table and is no code.
    fixed = {name for n in undated if not _varying(spec, sides[n]) for name in sides[n].header}
    coded = {}
    for number in (number for number in undated if _varying(spec, sides[number])):
        shared = [(n, sorted(_unnamed(spec, sides[number], sides[n]) - fixed)) for n in calendars]
        if shared := [(calendar, names) for calendar, names in shared if names]:
            coded[number] = max(shared, key=lambda found: len(found[1]))
    return coded


def _links(
    spec: DataSpec, sources: dict[int, Source], dated: set[int], codes: dict[int, set[str]]
) -> dict[int, list[str]]:
    """By table, the unnamed columns through which a table without some key reaches one that has it."""
    sides = {number: source for number, source in sources.items() if number}
    keys = {number: set(spec.keys) & set(source.columns) for number, source in sides.items()}
    dating = {name for span in spec.ranges for name in _names(span)}.union(*codes.values())
    links: dict[int, set[str]] = {}
    for giver in sides.keys() - dated:
        for taker in sides.keys() - {giver}:
            if not keys[taker] or (taker in dated and not keys[giver] <= keys[taker]):
                for name in _unnamed(spec, sides[giver], sides[taker]) - dating:
                    links.setdefault(giver, set()).add(name)
                    links.setdefault(taker, set()).add(name)
    return {number: sorted(links[number]) for number in sorted(links)}


def _table(number: int, source: Source, spec: DataSpec, links: list[str]) -> Table:
    values = [spec.target] * (number == 0) + spec.varying
    return Table(
        number=number,
        location=source.location,
        dated=spec.date in source.columns,
        identity=[name for name in [*spec.keys, *spec.attributes, *links] if name in source.columns],
        values=[name for name in values if name in source.columns],
        labels=[name for name in source.columns if source.kinds[name] == "text"],
        links=links,
    )


def _missing_from_sales(spec: DataSpec, sales: Source) -> list[str]:
    roles = {spec.date: "date", **dict.fromkeys(spec.keys, "keys"), spec.target: "target"}
    return [
        f"{sales.location} has no column {name!r}, which data.{role} names. {suggestion(name, sales.header)}"
        for name, role in roles.items()
        if name not in sales.columns
    ]


def _missing_columns(spec: DataSpec, sources: list[Source]) -> list[str]:
    present = {name for source in sources for name in source.columns}
    header = list(dict.fromkeys(name for source in sources for name in source.header))
    places = ", ".join(source.location for source in sources)
    return [
        f"No table has the column {name!r} (looked in {places}). {suggestion(name, header)} "
        "If it is in another file, add that to data.tables."
        for name in [*spec.varying, *spec.attributes]
        if name not in present
    ]


def _usable(
    planned: list[tuple[Table, Source]], spec: DataSpec, findings: Findings
) -> list[tuple[Table, Source]]:
    fixed = {name for table, _ in planned if table.is_sales or not table.dated for name in table.identity}
    givers: dict[str, Table] = {}
    usable, calendars = [], {table.calendar for table, _ in planned if table.codes}
    for table, source in planned:
        problems = _table_problems(table, source, spec, fixed | set(spec.keys))
        for name in table.values:
            first = givers.setdefault(name, table)
            both = f"Column {name!r} is in both {first.location} and {table.location}"
            if first is not table and (name in first.labels) != (name in table.labels):
                problems.append(f"{both}, as labels in one and as numbers in the other. Keep it in one.")
            elif first is not table and (first.ranged or table.ranged):
                problems.append(f"{both}, and one of them is not dated by {spec.date!r}. Keep it in one.")
        findings.problems += problems
        if table.dated and not table.values and not problems and table.number not in calendars:
            if not (spec.format.date_code and spec.format.date_code in source.header):
                findings.warnings.append(
                    f"{table.location} is not used: it has no column of data.known, observed or events."
                )
        elif not problems:
            usable.append((table, source))
        elif table.is_sales:
            usable.append((replace(table, values=[spec.target]), source))
    return usable


def _table_problems(table: Table, source: Source, spec: DataSpec, fixed: set[str]) -> list[str]:
    problems = []
    if not table.dated and table.values:
        problems.append(
            f"{table.location} has {quoted(table.values)} but no column {spec.date!r}. Give its date column "
            f"that name (it has {quoted(source.header)}), name its first and last dates in data.ranges, "
            "add a calendar that has its week code, or list what is fixed for a series in data.static."
        )
    if table.dated and (loose := [name for name in table.identity if name not in fixed]):
        problems.append(
            f"{table.location}: {quoted(loose)} is fixed for a series, but only this dated table has it. "
            f"Add a table without {spec.date!r} that gives it for each key."
        )
    for name in table.values:
        for role in ("open", "in_stock", "price"):
            if name == getattr(spec, role) and name in table.labels:
                problems.append(
                    f"{table.location}: {name!r} holds labels, but data.{role} takes numbers"
                    f"{' or true and false' * (role != 'price')}. Write it so, and list any text that stands "
                    "for no value in data.format.empty."
                )
        fill = spec.fill.get(name)
        if isinstance(fill, str) and fill != FORWARD and name not in table.labels:
            problems.append(
                f"{table.location}: {name!r} holds numbers, but data.fill gives it {fill!r}. "
                "Use a number or `forward`."
            )
    return problems
