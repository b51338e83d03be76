"""Keeps Ray's own output off the terminal and in a file."""

from __future__ import annotations

import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any, TextIO

from rayforecast.platform.runtime.internals import console_output_to


@contextmanager
def ray_output_to(log_file: Path) -> Iterator[TextIO]:
    """Append Ray's log records, its workers' output and Python's warnings to a file."""
    log_file.parent.mkdir(parents=True, exist_ok=True)
    with ExitStack() as stack:
        log = stack.enter_context(
            log_file.open("a", buffering=1, encoding="utf-8", errors="backslashreplace")
        )

        def write(text: str) -> None:
            # Neither a full disk nor a thread that outlives the file may stop the job over a log line.
            with suppress(OSError, ValueError):
                log.write(text.rstrip("\n") + "\n")

        def warning(message: Any, category: type[Warning], filename: str, lineno: int, *_: Any) -> None:
            write(warnings.formatwarning(message, category, filename, lineno))

        stack.enter_context(console_output_to(write))
        stack.callback(setattr, warnings, "showwarning", warnings.showwarning)
        warnings.showwarning = warning  # type: ignore[assignment]
        yield log


@contextmanager
def native_output_to(log: TextIO) -> Iterator[None]:
    """Redirect the process's own stdout and stderr, which Ray's C++ core writes to as it starts."""
    sys.stdout.flush()
    sys.stderr.flush()
    saved = {descriptor: os.dup(descriptor) for descriptor in (1, 2)}
    try:
        for descriptor in saved:
            os.dup2(log.fileno(), descriptor)
        yield
    finally:
        for descriptor, original in saved.items():
            os.dup2(original, descriptor)
            os.close(original)
