"""The output folder: its runs, their manifests, and the pointer to the latest."""

from __future__ import annotations

import json
import re
import secrets
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, date, datetime
from typing import Any

from rayforecast.errors import JobError, StorageError
from rayforecast.platform.storage.checksums import load_json
from rayforecast.platform.storage.folder import Folder

FORMAT_VERSION = 3
LATEST = "latest.json"
MANIFEST = "manifest.json"
ABANDONED_DAYS = 7
"""A killed job is not resumed after this long."""

_DAMAGE = (ValueError, KeyError, TypeError)
_USES = ".uses"
_SAFE_ID = re.compile(r"[A-Za-z0-9][A-Za-z0-9._-]{0,127}")


def new_run_id(cutoff: date) -> str:
    """Sorts by cutoff and then by the time of its making: `2016-04-24_20260105T020000123Z_9f3a1c`."""
    now = datetime.now(UTC)
    return f"{cutoff.isoformat()}_{now:%Y%m%dT%H%M%S}{now.microsecond // 1000:03d}Z_{secrets.token_hex(3)}"


def pointer_to(run_id: str) -> bytes:
    """The content of `latest.json`."""
    return json.dumps({"run": run_id, "path": f"runs/{run_id}"}).encode()


def pointed_run(pointer: bytes) -> str | None:
    """The run that the content of `latest.json` names; None if it is damaged."""
    try:
        run_id = json.loads(pointer)["run"]
        return run_id if _SAFE_ID.fullmatch(run_id) else None
    except (ValueError, KeyError, TypeError):
        return None


@dataclass(frozen=True)
class Output:
    """A job's `output`. A run is complete once its manifest exists, and never changes after that."""

    uri: str

    @property
    def root(self) -> Folder:
        return Folder(self.uri)

    @property
    def work(self) -> Folder:
        """Scratch data, from which a killed job resumes."""
        return self.root / "work"

    @property
    def cache(self) -> Folder:
        """What later runs may reuse. Deleting it costs only time."""
        return self.root / "cache"

    @property
    def archive(self) -> Folder:
        """The forecasts and the manifest of each run that retention deleted, so that it is still scored."""
        return self.root / "archive"

    def recorded_runs(self) -> list[str]:
        """The ids in `runs` and in the archive, by cutoff and then by time. Some may not be complete."""
        return sorted(filter(_SAFE_ID.fullmatch, {*(self.root / "runs").names(), *self.archive.names()}))

    def kept_manifest(self, run_id: str) -> dict[str, Any] | None:
        """The manifest of a run, or else of what the archive has of it."""
        for folder in (self.run_folder(run_id), self.archive / run_id):
            if folder.exists(MANIFEST) and (manifest := self._read_manifest(run_id, folder)):
                return manifest
        return None

    def run_folder(self, run_id: str) -> Folder:
        if not _SAFE_ID.fullmatch(run_id):
            raise JobError(f"{run_id!r} is not a run id. `rayforecast runs JOB` lists them.")
        return self.root / "runs" / run_id

    def is_complete(self, run_id: str) -> bool:
        return self.run_folder(run_id).exists(MANIFEST)

    def note_use(self, job: str, run_ids: list[str]) -> None:
        """Say which runs a running job reads or writes."""
        if run_ids:
            self.work.write_json(job + _USES, run_ids)
        else:
            self.work.remove_file(job + _USES)

    def used_by_jobs(self) -> set[str]:
        """A job that was killed holds its runs for as long as it may be resumed."""
        used, oldest = set(), time.time() - ABANDONED_DAYS * 86400
        for name, modified in self.work.modified().items():
            if name.endswith(_USES) and modified > oldest:
                with suppress(FileNotFoundError, *_DAMAGE):
                    used.update(self.work.read_json(name))
        return used

    def latest(self) -> str | None:
        try:
            run_id = pointed_run(self.root.read_bytes(LATEST))
        except FileNotFoundError:
            return None
        if run_id is None:
            raise StorageError(
                f"{(self.root / LATEST).uri} is damaged. Point it at a run with "
                "`rayforecast rollback JOB RUN`, or delete it."
            )
        return run_id

    def manifest(self, run_id: str) -> dict[str, Any]:
        manifest = self._read_manifest(run_id)
        if manifest is None:
            raise JobError(
                f"There is no complete run {run_id!r} in {self.uri}. `rayforecast runs JOB` lists them."
            )
        return manifest

    def _read_manifest(self, run_id: str, folder: Folder | None = None) -> dict[str, Any] | None:
        folder = folder or self.run_folder(run_id)
        try:
            content = folder.read_bytes(MANIFEST)
            # A newer format may have another kind of checksum.
            newer = (manifest := json.loads(content))["format_version"] > FORMAT_VERSION
            manifest = manifest if newer else load_json(content)
        except FileNotFoundError:
            return None
        except _DAMAGE as error:
            raise StorageError(
                f"{(folder / MANIFEST).uri} is damaged. Restore it, or delete that run's folder."
            ) from error
        if newer:
            raise JobError(
                f"Run {run_id} has format version {manifest['format_version']}, and this rayforecast "
                f"reads up to {FORMAT_VERSION}. Upgrade rayforecast."
            )
        return manifest

    def sound_manifest(self, run_id: str | None) -> dict[str, Any] | None:
        """None if there is no such run, or its manifest is damaged: that must not stop tonight's job."""
        return self._listed_manifest(run_id, strict=False) if run_id else None

    def _listed_manifest(self, run_id: str, strict: bool) -> dict[str, Any] | None:
        try:
            return self._read_manifest(run_id) if self.is_complete(run_id) else None
        except StorageError as error:
            if strict or not isinstance(error.__cause__, _DAMAGE):
                raise
            return None

    def runs(self, strict: bool = True) -> list[dict[str, Any]]:
        """The manifests of the complete runs, oldest first, each with a `status`.

        That is `latest`, `refused`, `backfill` (made beside a newer cutoff, which stayed) or `published`.
        Unless `strict`, a run whose manifest is damaged is passed over.
        """
        names = [name for name in (self.root / "runs").names() if _SAFE_ID.fullmatch(name)]
        with ThreadPoolExecutor(8) as pool:
            found = pool.map(lambda name: self._listed_manifest(name, strict), names)
            manifests = [manifest for manifest in found if manifest]
        manifests.sort(key=lambda manifest: (datetime.fromisoformat(manifest["created"]), manifest["run"]))
        latest, newest_cutoff, runs = self.latest(), "", []
        for manifest in manifests:
            if manifest["refused"]:
                status = "refused"
            else:
                older = manifest.get("backfill", manifest["cutoff"] < newest_cutoff)
                status = "backfill" if older else "published"
                newest_cutoff = max(newest_cutoff, manifest["cutoff"])
            runs.append({**manifest, "status": "latest" if manifest["run"] == latest else status})
        return runs
