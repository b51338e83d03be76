"""Results on stdout. Text is always shown as text: never as Rich markup or a terminal escape."""

from __future__ import annotations

import math
import sys
from collections.abc import Iterable, Sequence
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from rayforecast.platform.runtime.progress import printable

_UNLIMITED = 10_000
"""Lines are left for the terminal to wrap, so that a path or a run id can be copied whole."""


def _text(value: str, style: str = "") -> Text:
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return Text(printable(value).encode(encoding, "backslashreplace").decode(encoding), style)


def say(text: str = "", style: str = "") -> None:
    Console().print(_text(text, style), soft_wrap=True)


def facts(pairs: Sequence[tuple[str, str]]) -> None:
    """Aligned `label  text` lines. A label that repeats is shown once."""
    width, previous = max((len(label) for label, _ in pairs), default=0) + 2, None
    for label, text in pairs:
        head = _text(("" if label == previous else label).ljust(width), "bold")
        Console().print(Text.assemble(head, _text(text.replace("\n", "\\n"))), soft_wrap=True)
        previous = label


def bullets(title: str, lines: Sequence[str], style: str) -> None:
    if lines:
        say()
        say(title, style)
        for line in lines:
            say(f"- {line}")


def table(header: Sequence[str], rows: Iterable[Sequence[str]], text_columns: int = 1) -> None:
    """The first `text_columns` are aligned left, and the rest, being numbers, right."""
    grid = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for position, name in enumerate(header):
        grid.add_column(_text(name), justify="left" if position < text_columns else "right", no_wrap=True)
    for row in rows:
        grid.add_row(*(_text(cell.replace("\n", "\\n")) for cell in row))
    Console(width=_UNLIMITED).print(grid)


def is_number(value: Any) -> bool:
    return isinstance(value, int | float) and math.isfinite(value)


def number(value: Any, form: str) -> str:
    """A dash where the value is undefined."""
    return format(value, form) if is_number(value) else "-"


def duration(seconds: float) -> str:
    if seconds < 59.95:
        return f"{seconds:.1f} s"
    minutes, rest = divmod(round(seconds), 60)
    return f"{minutes} min {rest} s"
