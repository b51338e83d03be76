"""`OUTPUT/scenarios/`: a folder for each scenario, which is complete once it has its summary."""

from __future__ import annotations

from contextlib import suppress

from rayforecast.errors import JobError
from rayforecast.platform.storage.folder import Folder
from rayforecast.platform.storage.runs import Output

SUMMARY = "scenario.json"
_MAX_NAME_BYTES = 200


def scenario_folder(output: Output, name: str) -> Folder:
    """Raises `JobError` for a name that could be taken for a path."""
    plain = isinstance(name, str) and name.isprintable() and name == name.strip(". ")
    if not plain or not 0 < len(name.encode()) <= _MAX_NAME_BYTES or {"/", "\\"} & set(name):
        raise JobError(
            f"{name!r} cannot name a scenario. Give text of up to {_MAX_NAME_BYTES} bytes, such as "
            "`summer sale`, with no slash, and no dot or space at either end."
        )
    return output.root / "scenarios" / name


def scenarios_of(output: Output, run_id: str) -> dict[str, Folder]:
    """The complete scenarios that were made from a run, by name."""
    found, root = {}, output.root / "scenarios"
    for name in root.names():
        with suppress(FileNotFoundError, NotADirectoryError, ValueError, KeyError, TypeError):
            if (root / name).read_json(SUMMARY)["run"] == run_id:
                found[name] = root / name
    return found
