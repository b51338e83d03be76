"""`OUTPUT/scenarios/`: a folder for each scenario, which is complete once it has its summary."""

from __future__ import annotations

import shutil
from contextlib import suppress
from functools import partial
from pathlib import Path

from rayforecast.errors import JobError
from rayforecast.platform.storage.folder import Folder, locate
from rayforecast.platform.storage.retries import persist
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


def replace_scenario(folder: Folder, whole: Folder) -> None:
    """Move a whole scenario from scratch into `folder`."""
    if not folder.on_s3:
        persist(folder.uri, lambda: _move(whole.uri, Path(folder.uri)))
        return
    # S3 cannot rename. The summary goes first and comes last, so a mix of both is never taken for whole.
    folder.remove_file(SUMMARY)
    _mirror(whole / "forecasts", folder / "forecasts")
    for level in {*(whole / "aggregates").names(), *(folder / "aggregates").names()}:
        _mirror(whole / "aggregates" / level, folder / "aggregates" / level)
    folder.write_bytes(SUMMARY, whole.read_bytes(SUMMARY))


def _mirror(new: Folder, old: Folder) -> None:
    for name in (names := new.names()):
        (system, source), (_, target) = locate((new / name).uri), locate((old / name).uri)
        persist(old.uri, partial(system.copy_file, source, target))
    for name in set(old.names()) - set(names):
        old.remove_file(name)


def _move(source: str, target: Path) -> None:
    target.parent.mkdir(parents=True, exist_ok=True)
    with suppress(FileNotFoundError):
        shutil.move(target, f"{source}.replaced")
    shutil.move(source, target)


def scenario_runs(output: Output) -> dict[str, tuple[str, Folder]]:
    """The complete scenarios by name: the run that each was made from, and its folder."""
    found, root = {}, output.root / "scenarios"
    for name in root.names():
        with suppress(FileNotFoundError, NotADirectoryError, ValueError, KeyError, TypeError):
            found[name] = (root / name).read_json(SUMMARY)["run"], root / name
    return found
