"""Keeps Ray's own output off the terminal and in a file."""

from __future__ import annotations

import logging
import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any, TextIO

import ray._private.log
import ray._private.worker


@contextmanager
def replaced(owner: object, name: str, value: object) -> Iterator[None]:
    """Replace one of Ray's internals for a while. If a later Ray lacks it, Ray is only slower or louder."""
    if not hasattr(owner, name):
        yield
        return
    original = getattr(owner, name)
    setattr(owner, name, value)
    try:
        yield
    finally:
        setattr(owner, name, original)


@contextmanager
def chatter_to(log_file: Path) -> Iterator[TextIO]:
    """Append Ray's log records, its workers' output and Python's warnings to a file.

    Ray has no setting for this: each library adds a console handler when it is imported, and workers'
    output is printed. Redirecting the whole process would swallow the caller's own output too.
    """
    log_file.parent.mkdir(parents=True, exist_ok=True)
    with ExitStack() as stack:
        log = stack.enter_context(
            log_file.open("a", buffering=1, encoding="utf-8", errors="backslashreplace")
        )

        def write(text: str) -> None:
            # Neither a full disk nor a thread that outlives the file may stop the job over a log line.
            with suppress(OSError, ValueError):
                log.write(text.rstrip("\n") + "\n")

        def record(handler: logging.Handler, entry: logging.LogRecord) -> None:
            write(handler.format(entry))

        def output(data: dict[str, Any], *_: Any, **__: Any) -> None:
            for line in data["lines"]:
                write(f"({data.get('ip', '')} pid={data.get('pid')}) {line}")

        def warning(message: Any, category: type[Warning], filename: str, lineno: int, *_: Any) -> None:
            write(warnings.formatwarning(message, category, filename, lineno))

        stack.enter_context(replaced(ray._private.log.PlainRayHandler, "emit", record))
        stack.enter_context(replaced(ray._private.worker, "print_worker_logs", output))
        stack.enter_context(replaced(warnings, "showwarning", warning))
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
