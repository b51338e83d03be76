"""Verifying a run, moving `latest.json`, and deleting old runs."""

from __future__ import annotations

from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

from rayforecast.errors import Damaged, JobError, PublishRefused, StorageError
from rayforecast.platform.storage.checksums import open_parquet
from rayforecast.platform.storage.folder import Folder
from rayforecast.platform.storage.runs import LATEST, MANIFEST, Output, pointed_run, pointer_to
from rayforecast.platform.storage.swap import swap

_CHOSEN = ".rolled-back"


def verify_rows(folder: Folder, expected: int) -> None:
    """Check, from their footers, that the Parquet files directly in `folder` hold exactly these rows."""

    def rows(name: str) -> int:
        try:
            return folder.read(name, lambda file: open_parquet(file).metadata.num_rows)
        except Damaged as error:
            raise StorageError(
                f"{(folder / name).uri} is not a whole Parquet file, so nothing was published. "
                "Delete the output's `work` folder and run again."
            ) from error

    with ThreadPoolExecutor(8) as pool:
        found = sum(pool.map(rows, [name for name in folder.names() if name.endswith(".parquet")]))
    if found != expected:
        raise StorageError(
            f"{folder.uri} holds {found:,} rows where {expected:,} were expected, so nothing was "
            "published. Delete the output's `work` folder and run again."
        )


def publish(output: Output, run_id: str, replacing: str | None = None) -> bool:
    """Point `latest.json` at a complete run. Returns False if a newer cutoff, but for `replacing`, stays."""
    manifest = output.manifest(run_id)
    if manifest["refused"]:
        raise PublishRefused(f"Run {run_id} failed a publishing check. {' '.join(manifest['refused'])}")

    def decide(pointer: bytes | None) -> bytes | None:
        current = output.sound_manifest(None if pointer is None else pointed_run(pointer))
        if current and current["run"] != replacing and current["cutoff"] > manifest["cutoff"]:
            return None
        return pointer_to(run_id)

    if moved := swap(output.root, LATEST, decide):
        output.root.remove_file(_CHOSEN)
    return moved


def rollback(output: Output, run_id: str | None = None) -> str:
    """Point `latest.json` at a run whatever its cutoff; by default, at the one published before."""
    target = _previous(output) if run_id is None else run_id
    if refused := output.manifest(target)["refused"]:
        raise JobError(
            f"Run {target} was refused, so it cannot become the latest. {' '.join(refused)} "
            "Choose another from `rayforecast runs JOB`."
        )
    output.root.write_bytes(_CHOSEN, target.encode())
    swap(output.root, LATEST, lambda _: pointer_to(target))
    return target


def is_rolled_back(output: Output) -> bool:
    """Whether a person chose the latest run."""
    return output.root.exists(_CHOSEN) and output.root.read_bytes(_CHOSEN) == str(output.latest()).encode()


def _previous(output: Output) -> str:
    previous = None
    for run in output.runs():
        if run["status"] == "latest":
            followed = (each["run"] for each in run.get("follows", []))
            previous = next(filter(output.is_complete, followed), previous)
            break
        if run["status"] == "published":
            previous = run["run"]
    if previous is None:
        raise JobError(
            f"{output.uri} has no run that was published before the latest. "
            "Name one from `rayforecast runs JOB`."
        )
    return previous


def apply_retention(output: Output, keep: int | None, archived: int | None = None) -> list[str]:
    """Delete the runs made before the last `keep` that passed their checks, and return their ids.

    The latest run stays, as does any that a running job uses, or whose models a remaining run uses. A run
    without a manifest may still be being written, and is left alone. The forecasts of the last `archived`
    deleted runs, by default of all, stay in the archive.
    """
    if keep is None:
        return []
    runs = output.runs(strict=False)
    passed = [position for position, run in enumerate(runs) if run["status"] != "refused"]
    first_kept = passed[-keep] if len(passed) >= keep else 0
    kept = runs[first_kept:] + [run for run in runs if run["status"] == "latest"]
    needed = {run[key] for run in kept for key in ("run", "models_from")}
    deleted = []
    for run in (run for run in runs if run["run"] not in needed):
        if not _in_use(output, run_id := run["run"]):
            if not run["refused"] and archived != 0:
                _archive(output, run_id)
            # The manifest goes first, so that a half-deleted run is never taken for a whole one.
            output.run_folder(run_id).remove_file(MANIFEST)
            output.run_folder(run_id).remove()
            deleted.append(run_id)
    for name in [] if archived is None else output.archive.names()[: -archived or None]:
        (output.archive / name).remove_file(MANIFEST)
        (output.archive / name).remove()
    return deleted


def _archive(output: Output, run_id: str) -> None:
    """The manifest comes last, as in a run. Files are gone if another job is deleting the same run."""
    source, target = output.run_folder(run_id), output.archive / run_id
    with suppress(FileNotFoundError):
        for name in [*(f"forecasts/{part}" for part in (source / "forecasts").names()), MANIFEST]:
            target.write_bytes(name, source.read_bytes(name))


def _in_use(output: Output, run_id: str) -> bool:
    """Read afresh, since a job may have started, or the pointer moved, after the runs were listed."""
    held = {output.latest(), *output.used_by_jobs()}
    return run_id in held or any(
        run and run["models_from"] == run_id for run in map(output.sound_manifest, held)
    )
