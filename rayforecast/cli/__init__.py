"""The `rayforecast` command.

Takes the command line. Calls the same pipeline as the Python functions do, and gives progress on stderr,
a summary on stdout and an exit status. A known error is shown as one message, without a traceback.
"""

from __future__ import annotations

import sys
from collections.abc import Sequence

from rayforecast.errors import RayforecastError
from rayforecast.platform.runtime.address import keep_own_ray_on_loopback
from rayforecast.platform.runtime.allocator import keep_freed_memory

_INTERRUPTED = 130
"""Typer's own status for Ctrl-C."""


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. Returns 0 when done, 2 for a bad job or data, 3 for a refusal to publish, else 1."""
    keep_own_ray_on_loopback()
    keep_freed_memory()
    try:
        # Imported here so that Ctrl-C during the imports is caught too.
        from rayforecast.cli.commands import app

        app(args=argv, prog_name="rayforecast")
    except RayforecastError as error:
        _complain(f"Error: {error}")
        return error.exit_status
    except KeyboardInterrupt:
        return _interrupted()
    except SystemExit as stop:
        if not isinstance(stop.code, int):
            raise
        return _interrupted() if stop.code == _INTERRUPTED else stop.code
    return 0


def _interrupted() -> int:
    _complain("Interrupted. Published runs are intact. Give the same command again to carry on.")
    return 1


def _complain(text: str) -> None:
    from rayforecast.platform.runtime.progress import printable

    print(printable(text), file=sys.stderr)
