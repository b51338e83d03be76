"""What `accuracy` prints."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from rayforecast.cli import screen

if TYPE_CHECKING:
    from rayforecast.pipeline.accuracy import Accuracy, AccuracyRequest

SHOWN_ROWS = 300
_FORMS = {"rows": ",", "actual": ",.0f", "wape": ".3f", "bias": "+.1%", "coverage": ".0%", "left_out": ","}


def show_accuracy(found: Accuracy, request: AccuracyRequest, written: str | None) -> None:
    if found.dates:
        _show_table(found, request, " to ".join(dict.fromkeys(found.dates)))
    if written:
        screen.say(f"Wrote {written}.", "bold green")
    screen.bullets("Warnings", found.warnings, "bold yellow")


def _show_table(found: Accuracy, request: AccuracyRequest, dates: str) -> None:
    lag, answer = f"at lag {request.lag}" if request.lag else "at every lag", found.answer
    cutoffs = f"{found.cutoffs:,} cutoff{'s' * (found.cutoffs > 1)}"
    if found.basis == "backtest":
        screen.say(f"A backtest, from {cutoffs}, against the sales of {dates}, {lag}.", "bold yellow")
        screen.say("No published forecast of the periods asked for has met its sales yet.")
    else:
        screen.say(f"Published forecasts, from {cutoffs}, against the sales of {dates}, {lag}.", "bold")
    labels = [*request.by, "forecast"]
    rows = [
        [
            *(_label(row[name]) for name in labels),
            *(screen.number(row[n], form) for n, form in _FORMS.items()),
        ]
        for row in found.table.slice(0, SHOWN_ROWS).to_pylist()
    ]
    screen.say()
    screen.table([*labels, *_FORMS], rows, len(labels))
    if (more := len(found.table) - SHOWN_ROWS) > 0:
        screen.say(f"And {more:,} more lines, which --out writes too.")
    screen.say()
    screen.say("A lower wape is better. A positive bias means that forecasts were too high.")
    reasons = {"whose sales are unknown, closed, out of stock or excluded": answer.unknown}
    reasons |= {f"that {name} has no forecast for": count for name, count in answer.lacking.items()}
    for reason, count in reasons.items():
        if count:
            screen.say(f"Left out for every forecast: {count:,} row{'s' * (count > 1)} {reason}.")
    for name in answer.undated:
        screen.say(f"{name} has no column `cutoff`, so its one forecast of a period stands at every lag.")


def _label(value: Any) -> str:
    return "(none)" if value is None else f"{value:.15g}" if isinstance(value, float) else str(value)
