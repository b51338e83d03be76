"""From the dates of the sales to a timeline: its periods, its cutoff, and dates that do not fit."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from rayforecast.data.ingest.dates.fiscal import FiscalCalendar, fiscal_calendar
from rayforecast.data.ingest.dates.periods import Periods
from rayforecast.data.ingest.dates.spacing import (
    Stamps,
    are_totals,
    find_stamps,
    frequency_of,
    months_of,
    on_day,
    one_each,
)
from rayforecast.data.ingest.findings import Findings, as_date, as_day, counted, some
from rayforecast.errors import DataError
from rayforecast.job.limits import MAX_SPAN_DAYS
from rayforecast.job.schema import Job
from rayforecast.panel.frequency import Frequency
from rayforecast.panel.timeline import Timeline

_MONDAY = 4
"""1970-01-05."""
_EVIDENCE = 6
"""Fewer dates than this may be evenly spaced by chance."""


def find_periods(job: Job, sold: np.ndarray, first_row: int, findings: Findings) -> Periods:
    """`sold` is the sorted days of history with a target value; `first_row` is the first day of any row."""
    spec = job.data
    if job.cutoff and first_row > as_day(job.cutoff):
        raise DataError(
            f"{spec.sales}: the first row is on {as_date(first_row)}, after the cutoff {job.cutoff}. "
            "Move the cutoff later, or leave it out."
        )
    if not len(sold):
        raise DataError(f"{spec.sales}: no row of history has a value in {spec.target!r}. Check data.target.")
    end = as_day(job.cutoff) if job.cutoff else int(sold[-1])
    if end - first_row > MAX_SPAN_DAYS or as_date(end).year > 9000:
        raise DataError(
            f"{spec.sales}: {spec.date!r} runs from {as_date(first_row)} to {as_date(end)}, and the limit on "
            f"the span of dates is {MAX_SPAN_DAYS:,} days. Mend the mistyped date, or set the cutoff."
        )
    _check_spacing(job, sold, findings)
    periods, length = _choose_periods(job, sold, first_row, end, findings)
    periods = replace(periods, timeline=periods.timeline.until(length))
    last_day = min(end, periods.first_day(length) - 1)
    # The last period's own date may have been moved into the next.
    last_day = max([last_day, *(day for day, _ in periods.moved if periods.of(day) < length)])
    periods = replace(periods, last_day=last_day)
    findings.warnings += _oddities(job, periods, sold[sold <= last_day])
    return periods


def _check_spacing(job: Job, sold: np.ndarray, findings: Findings) -> None:
    """Dates that are further apart than periods would leave false zeros between them."""
    spec, gaps = job.data, np.diff(sold)
    if len(sold) < _EVIDENCE:
        return
    frequency, found = Frequency.of(spec.frequency), Frequency.of(frequency_of(sold))
    regular = 0.7 * found.days <= np.median(gaps) <= 1.3 * found.days
    if found.days > 1.5 * frequency.days and (regular or frequency.name == "day"):
        text = (
            f"{spec.sales} has one date a {found}, but is read by {frequency}. Set data.frequency: {found}."
        )
        # A market stall may well trade on one day of the week or month.
        plausible = frequency.name == "day" and (found.name == "week" or _is_monthly(sold))
        (findings.warnings if plausible else findings.problems).append(text)
    elif gaps.min() > 1.8 * frequency.days and gaps.max() <= 1.2 * gaps.min():
        findings.warnings.append(
            f"{spec.sales}: dates are about {np.median(gaps):.0f} days apart but are read by {frequency}, "
            f"and the {frequency.noun}s between count as {spec.missing}. If each row covers the whole "
            "interval, "
            "no data.frequency fits: export shorter periods."
        )
    elif found.name == "week" and regular and frequency.months:
        findings.warnings.append(
            f"{spec.sales} has one date a week, so {frequency.noun}s differ by a whole week of sales. "
            "Set data.frequency: week, or give daily rows."
        )


def _is_monthly(sold: np.ndarray) -> bool:
    stamps = find_stamps(sold, Frequency.of("month"))
    return stamps is not None and frequency_of(sold) == "month"


def _choose_periods(
    job: Job, sold: np.ndarray, first_row: int, end: int, findings: Findings
) -> tuple[Periods, int]:
    """The periods, as yet with no length, and how many of them are history."""
    spec, frequency = job.data, Frequency.of(job.data.frequency)
    if frequency.name == "day":
        return Periods(
            Timeline(frequency, as_date(first_row), 0, job.horizon), end, True
        ), end - first_row + 1
    stamps = None if frequency.name == "four_week" else find_stamps(sold, frequency)
    exact = stamps is not None and np.array_equal(stamps.days, sold)
    if not exact and (calendar := fiscal_calendar(sold, frequency)):
        periods = _fiscal(job, calendar, end, findings)
        return periods, int(periods.of(end)) + 1
    whole = one_each(sold, frequency) and frequency.name != "four_week"
    if frequency.name != "four_week" and not stamps and not (whole and frequency.months):
        stamps = find_stamps(sold, frequency, loosely=True)
    if stamps:
        periods = _stamped(job, stamps, sold, first_row, end, findings)
        end = max(end, int(stamps.days[-1]))
        last = int(periods.of(end))
        return periods, last + int(periods.timeline.dates(np.array([last]))[0].item() <= as_date(end))
    if frequency.months:
        start = int(on_day(months_of(np.array(first_row)) // frequency.months * frequency.months, 1))
    else:
        start = first_row - (first_row - _MONDAY) % 7
    periods = Periods(Timeline(frequency, as_date(start), 0, job.horizon), end, whole, loosely_dated=whole)
    if whole:
        findings.facts.append(("Periods", f"each date stands for the whole {frequency.noun} that it is in"))
        last = int(periods.of(end))
        return periods, last + int(periods.of(sold[-1]) == last or periods.of(end + 1) > last)
    if frequency.name == "four_week" or _are_uneven_totals(periods, sold):
        raise DataError(f"{spec.sales}: {_misfit(periods, sold)}")
    if sold[-1] - sold[0] >= 13:
        periods = replace(periods, idle_weekdays=tuple(np.setdiff1d(np.arange(7), sold % 7).tolist()))
    return periods, _whole_periods(job, periods, sold, findings)


def _are_uneven_totals(periods: Periods, sold: np.ndarray) -> bool:
    """Whether each date is some period's total, and yet two of them fall in one of these periods."""
    frequency = periods.timeline.frequency
    steady = len(sold) >= _EVIDENCE and np.median(np.diff(sold)) <= 1.3 * frequency.days
    return bool(steady and are_totals(sold, frequency) and not np.diff(periods.of(sold)).all())


def _misfit(periods: Periods, sold: np.ndarray) -> str:
    frequency, found = periods.timeline.frequency, frequency_of(sold)
    remedy = f"Set data.frequency: {found}."
    if Frequency.of(found).days < 0.8 * frequency.days and are_totals(sold, frequency):
        remedy = "Give every period one date, with none left out, or give daily rows."
    if frequency.name == "four_week":
        return f"data.frequency: four_week takes one date for each period, 28 days apart. {remedy}"
    twice = int(np.argmin(np.diff(periods.of(sold))))
    return (
        f"the dates are about {np.median(np.diff(sold)):.0f} days apart, but are neither calendar nor "
        f"fiscal {frequency.noun}s: {as_date(sold[twice])} and {as_date(sold[twice + 1])} would be "
        f"summed into one {frequency.noun}. {remedy}"
    )


def _stamped(
    job: Job, stamps: Stamps, sold: np.ndarray, first_row: int, end: int, findings: Findings
) -> Periods:
    frequency = Frequency.of(job.data.frequency)
    moved = tuple(
        (int(day), int(usual)) for day, usual in zip(sold, stamps.days, strict=True) if day != usual
    )
    timeline = Timeline(frequency, as_date(stamps.days[0]), 0, job.horizon, stamps.month_day)
    periods = Periods(timeline, end, True, moved=moved)
    if moved:
        examples = [f"{as_date(day)} for {as_date(usual)}" for day, usual in moved]
        findings.warnings.append(
            f"{job.data.sales} has {counted(len(moved), 'date')} off the usual day. Each stands "
            f"for the nearest usual one: {some(examples, len(moved))}."
        )
    start = timeline.dates(periods.of(np.array([first_row])))[0].item()
    return replace(periods, timeline=replace(timeline, start=start))


def _fiscal(job: Job, calendar: FiscalCalendar, end: int, findings: Findings) -> Periods:
    frequency, sold = Frequency.of(job.data.frequency), calendar.days
    count = len(sold) + (end - int(sold[-1])) // 28 + job.horizon + 2 * frequency.year
    timeline = Timeline(frequency, as_date(sold[0]), 0, job.horizon, fiscal_days=calendar.extended(count))
    pattern = "-".join(map(str, calendar.weeks[: 3 if frequency.name == "month" else 4].tolist()))
    leap = "a 53rd week falls as it has before" if len(calendar.long) else "no year has shown a 53rd week"
    findings.facts.append(("Periods", f"a fiscal calendar of {pattern} weeks from {timeline.start}; {leap}"))
    if not len(calendar.long) and len(sold) + job.horizon > 5 * frequency.year:
        findings.warnings.append(
            f"{job.data.sales}: the fiscal calendar has had no 53rd week, and none is assumed ahead. If one "
            "falls in the horizon, its period is forecast a week short, and later dates are a week early."
        )
    gaps = np.diff(timeline.fiscal_days[: len(sold) + job.horizon + 1]) // 7
    if len(long := np.flatnonzero((gaps > np.resize(calendar.weeks, len(gaps)))[len(sold) - 1 :])):
        findings.warnings.append(
            f"{job.data.sales}: the fiscal calendar is taken to have a 53rd week before "
            f"{as_date(timeline.fiscal_days[len(sold) + long[0]])}. The models do not scale a period for it."
        )
    return Periods(timeline, end, True)


def _whole_periods(job: Job, periods: Periods, sold: np.ndarray, findings: Findings) -> int:
    """A period is whole if all that it lacks are weekdays on which nothing ever sold."""
    spec, unit, end = job.data, job.data.frequency, periods.last_day
    last, first = int(periods.of(end)), int(periods.of(sold[0]))
    begins, ends = periods.first_day(last), periods.first_day(last + 1)
    whole = not periods.trades_on(np.arange(end + 1, ends)).any()
    if not whole and last == first:
        raise DataError(
            f"{spec.sales}: the rows up to {as_date(end)} do not complete one {unit}. Use `frequency: day`."
        )
    if not whole:
        findings.warnings.append(
            f"The {unit} from {as_date(begins)} is incomplete: history ends on {as_date(end)}. Its rows are "
            f"left out and it is the first {unit} forecast. If it is whole, set cutoff: {as_date(ends - 1)}."
        )
    if periods.trades_on(np.arange(periods.first_day(first), sold[0])).any():
        findings.warnings.append(
            f"The first {unit} may be incomplete: its sales start on {as_date(sold[0])}. It is kept as it is."
        )
    stamp = "Monday" if unit == "week" else "first day"
    findings.facts.append(("Periods", f"rows are summed into {unit}s, each stamped with its {stamp}"))
    return last + whole


def _oddities(job: Job, periods: Periods, sold: np.ndarray) -> list[str]:
    spec, warnings, gaps = job.data, [], np.diff(sold)
    if len(gaps) and gaps.max() > 366:
        before, after = sold[gaps.argmax() :][:2]
        warnings.append(
            f"{spec.sales} has no sales between {as_date(before)} and {as_date(after)}. Is a date mistyped?"
        )
    if periods.of(sold[-1]) < periods.timeline.length - 1:
        warnings.append(
            f"The last sale is on {as_date(sold[-1])}, before the cutoff {periods.timeline.cutoff}. "
            f"The periods between count as {spec.missing}, unless their rows are named as lacking."
        )
    return warnings
