"""Progress on stderr: bars on a terminal, plain timestamped lines in a log."""

from __future__ import annotations

import re
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime
from typing import Protocol, TextIO

from rich import progress as bars
from rich.console import Console

LINE_SECONDS = 15.0
"""The shortest time between two log lines about the same step."""

# Control characters other than the line feed, and the marks that reorder or break a line.
_UNPRINTABLE = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")


def printable(text: str) -> str:
    """`text` with all that a terminal would act on, other than line feeds, written as an escape."""
    return _UNPRINTABLE.sub(lambda match: ascii(match[0])[1:-1], text)


def _one_line(text: str) -> str:
    return printable(text).replace("\n", "\\n")


class Update(Protocol):
    def __call__(self, done: float, total: float | None = None, note: str = "") -> None:
        """Say how far a step has come. `total` is given only when it changes."""


class Progress:
    """Tells the user what is going on. All text is shown as text, never read as markup."""

    def __init__(self, stream: TextIO | None = None, *, silent: bool = False) -> None:
        self._stream = stream
        self._silent = silent
        self._bars: bars.Progress | None = None

    @property
    def _out(self) -> TextIO:
        return self._stream or sys.stderr

    def say(self, text: str) -> None:
        if self._silent:
            return
        if self._bars is not None:
            self._bars.console.print(printable(text), soft_wrap=True)
            return
        stamp = "" if self._out.isatty() else f"{datetime.now().astimezone().isoformat(timespec='seconds')} "
        for line in printable(text).split("\n"):
            print(stamp + line, file=self._out, flush=True)

    @contextmanager
    def step(self, label: str, total: float | None = None) -> Iterator[Update]:
        """Show one piece of work while it lasts, and its time once it has succeeded."""
        label, started = _one_line(label), time.monotonic()
        show = self._bar if self._out.isatty() and not self._silent else self._lines
        with show(label, total) as update:
            yield update
        self.say(f"{label}: done in {time.monotonic() - started:.1f} s")

    @contextmanager
    def _lines(self, label: str, known_total: float | None) -> Iterator[Update]:
        self.say(f"{label}: started")
        last_line = time.monotonic()

        def update(done: float, total: float | None = None, note: str = "") -> None:
            nonlocal last_line, known_total
            known_total = total or known_total
            if time.monotonic() - last_line >= LINE_SECONDS:
                last_line = time.monotonic()
                count = f"{done:,.0f}" + (f" of {known_total:,.0f}" if known_total else "")
                self.say(f"{label}: {count} {_one_line(note)}".rstrip())

        yield update

    @contextmanager
    def _bar(self, label: str, total: float | None) -> Iterator[Update]:
        display = self._bars = self._bars or self._new_display()
        task = display.add_task(label, total=total, note="")
        display.start()

        def update(done: float, total: float | None = None, note: str = "") -> None:
            display.update(task, completed=done, total=total, note=_one_line(note))

        try:
            yield update
        finally:
            display.remove_task(task)
            if not display.tasks:
                display.stop()
                self._bars = None

    def _new_display(self) -> bars.Progress:
        return bars.Progress(
            bars.TextColumn("{task.description}", markup=False),
            bars.BarColumn(),
            bars.TaskProgressColumn(),
            bars.TimeElapsedColumn(),
            bars.TextColumn("{task.fields[note]}", markup=False),
            console=Console(file=self._out, markup=False, emoji=False, highlight=False),
            transient=True,
            refresh_per_second=4,
            redirect_stdout=False,
            redirect_stderr=False,
        )
