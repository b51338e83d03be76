"""Stages that write their result and then a marker, so that running again resumes."""

from __future__ import annotations

import hashlib
import json
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from importlib.metadata import version
from typing import TypeVar

from pydantic import BaseModel

from rayforecast.data.ingest.stage import Inputs
from rayforecast.data.readers.files import look_at
from rayforecast.errors import Damaged, DataError, RayforecastError, StorageError
from rayforecast.job.schema import Job, planning_inputs
from rayforecast.platform.runtime.progress import Progress
from rayforecast.platform.storage.folder import Folder
from rayforecast.platform.storage.lock import EXPIRY_SECONDS, DiskLock, S3Lease, lock_on
from rayforecast.platform.storage.runs import ABANDONED_DAYS, Output
from rayforecast.platform.storage.table_cache import remove_unused_tables

R = TypeVar("R", bound=BaseModel)
_BEGUN = "begun.json"
_LOCK = ".lock"
T = TypeVar("T")


def fingerprint_job(job: Job, command: str, inputs: Inputs, source: str | None = None) -> str:
    """A digest of all that can change the result. That leaves out the cluster, the checks and the output."""
    settings = job.model_dump(mode="json", exclude={"cluster", "publish", "output"} | ({"tune"} - {command}))
    planned = [_listed(location) for location in planning_inputs(job).values()]
    described = [version("rayforecast"), command, settings, inputs.digest, source, *planned]
    return hashlib.sha256(json.dumps(described, sort_keys=True).encode()).hexdigest()[:24]


def _listed(location: str) -> object:
    """What changes when a table's files do. If they are missing, that is for the table's reader to say."""
    try:
        found = look_at(location)
    except DataError:
        return None
    return [
        (file.uri, file.size, file.modified) for file in found.files
    ], found.snapshot and found.snapshot.version


class Stages:
    """Runs one job's stages in a scratch folder that is named by its fingerprint, skipping finished ones."""

    def __init__(self, output: Output, fingerprint: str, progress: Progress) -> None:
        self.output, self.fingerprint, self.progress = output, fingerprint, progress
        self.folder = output.work / fingerprint
        self.timings: dict[str, float] = {}
        self.latest_before: str | None = None
        """The latest run when the job began. Any that comes after it may have read newer input."""
        self._used: list[str] = []
        self._lock: DiskLock | S3Lease = lock_on(output.work, fingerprint + _LOCK)

    @contextmanager
    def exclusive(self, wait_minutes: float) -> Iterator[None]:
        """Keep identical jobs out of this folder. One that is already there is waited for."""
        with suppress(StorageError):
            self.latest_before = self.output.latest()
        if not self._lock.try_acquire():
            # On S3, a job that was killed looks alive until its lease expires.
            seconds = max(60 * wait_minutes, 1.5 * EXPIRY_SECONDS * self.folder.on_s3)
            self.progress.say(
                f"The same job is running already. Waiting up to {seconds / 60:g} minutes for it"
            )
            deadline = time.monotonic() + seconds
            while not self._lock.try_acquire():
                if time.monotonic() > deadline:
                    raise RayforecastError(
                        f"The same job, on the same data, is still running in {self.folder.uri}. Let it "
                        "finish, or raise cluster.wait_minutes to wait for it."
                    )
                time.sleep(2 if self.folder.on_s3 else 0.1)
        try:
            yield
        except Damaged as error:
            if self.fingerprint not in str(error):
                raise
            _remove(self.folder)
            raise StorageError(
                f"The scratch data in {self.folder.uri} was damaged, and has been removed. Run again."
            ) from error
        finally:
            with suppress(StorageError):
                self.output.note_use(self.fingerprint, [])
            self._lock.release()

    def use(self, run_id: str) -> None:
        """Keep retention away from a run until `clean_up`, or until `exclusive` ends."""
        self._used.append(run_id)
        self.output.note_use(self.fingerprint, self._used)

    def begin(self) -> None:
        self.folder.write_json(_BEGUN, time.time())

    def resume(self, work: Callable[[], T]) -> T:
        """Do `work`, which runs stages. If what an earlier attempt left is damaged, start again."""
        resumed = self.folder.exists(_BEGUN)
        self.begin()
        try:
            return work()
        except (Damaged, FileNotFoundError) as error:
            if not resumed and isinstance(error, Damaged):
                raise
            if not resumed:
                raise StorageError(f"A file was deleted while the job ran. Run again. ({error})") from error
        self.progress.say(f"The scratch data in {self.folder.uri} is damaged, so the job starts again")
        _remove(self.folder)
        return self.resume(work)

    def run(self, name: str, kind: type[R], work: Callable[[Folder], R]) -> R:
        """Call `work` with the stage's folder and store its result, or return an earlier attempt's result."""
        try:
            marker = self.folder.read_json(f"{name}.json")
        except FileNotFoundError:
            started = time.monotonic()
            result = work(self.folder / name).model_dump(mode="json")
            if self._lock.lost:
                raise RayforecastError(
                    "This job stalled, and an identical one took over its work. Let that finish."
                ) from None
            marker = {"seconds": round(time.monotonic() - started, 2), "result": result}
            self.folder.write_json(f"{name}.json", marker, sealed=True)
        else:
            self.progress.say(f"Stage {name}: finished earlier, so not run again")
        self.timings[name] = marker["seconds"]
        return kind.model_validate(marker["result"])

    def forget(self, name: str) -> None:
        self.folder.remove_file(f"{name}.json")

    def clean_up(self) -> None:
        """Remove this scratch data, that of attempts which nobody has resumed for a week, and old tables."""
        try:
            self.output.note_use(self.fingerprint, [])
            _remove(self.folder)
            remove_unused_tables(self.output)
            for name in (name for name in self.output.work.names() if "." not in name):
                other = self.output.work / name
                with suppress(FileNotFoundError, NotADirectoryError, ValueError):
                    if time.time() - other.read_json(_BEGUN) > ABANDONED_DAYS * 86400:
                        self.output.work.remove_file(name + _LOCK)
                        self.output.note_use(name, [])
                        _remove(other)
        except StorageError as error:
            self.progress.say(f"Scratch data was left in {self.output.work.uri}: {error}")


def _remove(folder: Folder) -> None:
    # Markers go first, so that a half-removed stage is never taken for a finished one.
    for name in folder.names():
        if name.endswith(".json") and name != _BEGUN:
            folder.remove_file(name)
    folder.remove()
