"""Programs that some tests need, and that pip does not install."""

import os
import shutil

import pytest


def need_program(*names):
    """The path of the first of `names` on the PATH. With none the test skips, or fails under `.ci/run`."""
    path = next(filter(None, map(shutil.which, names)), None)
    if path is None:
        give_up = pytest.fail if os.environ.get("RAYFORECAST_REQUIRE_PROGRAMS") == "1" else pytest.skip
        give_up(f"needs {' or '.join(names)} on the PATH")
    return path
