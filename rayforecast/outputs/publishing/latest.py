"""Verifying a run, moving `latest.json`, and deleting old runs."""

from __future__ import annotations

from concurrent.futures import ThreadPoolExecutor

import pyarrow as pa
import pyarrow.parquet as pq

from rayforecast.errors import JobError, PublishRefused, StorageError
from rayforecast.platform.storage.folder import Folder
from rayforecast.platform.storage.runs import LATEST, MANIFEST, Output, pointed_run, pointer_to
from rayforecast.platform.storage.swap import swap


def verify_rows(folder: Folder, expected: int) -> None:
    """Check, from their footers, that the Parquet files directly in `folder` hold exactly these rows."""

    def rows(name: str) -> int:
        try:
            return folder.read(name, lambda file: pq.read_metadata(file).num_rows)
        except pa.ArrowInvalid as error:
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


def publish(output: Output, run_id: str) -> bool:
    """Point `latest.json` at a complete run, unless it points at a newer cutoff: then return False."""
    manifest = output.manifest(run_id)
    if manifest["refused"]:
        raise PublishRefused(f"Run {run_id} failed a publishing check. {' '.join(manifest['refused'])}")

    def decide(pointer: bytes | None) -> bytes | None:
        current = None if pointer is None else pointed_run(pointer)
        if (
            current
            and output.is_complete(current)
            and output.manifest(current)["cutoff"] > manifest["cutoff"]
        ):
            return None
        return pointer_to(run_id)

    return swap(output.root, LATEST, decide)


def rollback(output: Output, run_id: str | None = None) -> str:
    """Point `latest.json` at a run whatever its cutoff; by default, at the one published before."""
    target = _previous(output) if run_id is None else run_id
    if refused := output.manifest(target)["refused"]:
        raise JobError(
            f"Run {target} was refused, so it cannot become the latest. {' '.join(refused)} "
            "Choose another from `rayforecast runs JOB`."
        )
    swap(output.root, LATEST, lambda _: pointer_to(target))
    return target


def _previous(output: Output) -> str:
    previous = None
    for run in output.runs():
        if run["status"] == "latest":
            break
        if run["status"] == "published":
            previous = run["run"]
    if previous is None:
        raise JobError(
            f"{output.uri} has no run that was published before the latest. "
            "Name one from `rayforecast runs JOB`."
        )
    return previous


def apply_retention(output: Output, keep: int | None) -> list[str]:
    """Delete the runs made before the last `keep` that passed their checks, and return their ids.

    The latest run stays, as does any run whose models a remaining run uses. A run without a manifest may
    still be being written, and is left alone.
    """
    if keep is None:
        return []
    runs = output.runs(strict=False)
    passed = [position for position, run in enumerate(runs) if run["status"] != "refused"]
    first_kept = passed[-keep] if len(passed) >= keep else 0
    kept = runs[first_kept:] + [run for run in runs if run["status"] == "latest"]
    needed = {run[key] for run in kept for key in ("run", "models_from")}
    deleted = []
    for run_id in (run["run"] for run in runs if run["run"] not in needed):
        if not _in_use(output, run_id):
            # The manifest goes first, so that a half-deleted run is never taken for a whole one.
            output.run_folder(run_id).remove_file(MANIFEST)
            output.run_folder(run_id).remove()
            deleted.append(run_id)
    return deleted


def _in_use(output: Output, run_id: str) -> bool:
    """Read afresh, since a rollback may have moved the pointer after the runs were listed."""
    latest = output.latest()
    return latest is not None and run_id in (latest, output.manifest(latest)["models_from"])
