"""A lock on a name in a folder, which a killed holder does not keep.

On a disk it is the operating system's file lock. On S3 it is a lease: an object that the holder keeps
rewriting, and that may be taken over once it has stopped changing. No two clocks are compared.
"""

from __future__ import annotations

import json
import os
import threading
import time
import uuid
from contextlib import suppress
from pathlib import Path

from filelock import FileLock, Timeout

from rayforecast.errors import StorageError
from rayforecast.platform.storage.folder import Folder, locate
from rayforecast.platform.storage.retries import explain
from rayforecast.platform.storage.swap import swap

RENEW_SECONDS = 10.0
EXPIRY_SECONDS = 60.0
"""Longer than an outage that the holder survives."""


def lock_on(folder: Folder, name: str) -> DiskLock | S3Lease:
    return S3Lease(folder, name) if folder.on_s3 else DiskLock(Path(folder.uri, name))


class DiskLock:
    lost = False

    def __init__(self, path: Path) -> None:
        # FileLock follows links, and this must be the file that it locks.
        self._path = path.resolve()
        self._lock = FileLock(self._path, timeout=0)

    def try_acquire(self) -> bool:
        try:
            self._path.parent.mkdir(parents=True, exist_ok=True)
            self._lock.acquire()
        except Timeout:
            return False
        except OSError as error:
            raise explain(str(self._path.parent), error) from error
        if self._path.exists():
            return True
        # What was locked is the file that the last holder deleted as it left.
        self._lock.release()
        return False

    def release(self) -> None:
        with suppress(OSError):
            self._path.unlink()
        self._lock.release()


class S3Lease:
    def __init__(self, folder: Folder, name: str) -> None:
        self._folder, self._name = folder, name
        self._token = uuid.uuid4().hex
        self._released = threading.Event()
        self._seen: tuple[bytes, float] = (b"", time.monotonic())
        self.lost = False
        """Whether another process took over while this one could not renew."""

    def try_acquire(self) -> bool:
        if not swap(self._folder, self._name, lambda held: self._content() if self._is_free(held) else None):
            return False
        threading.Thread(target=self._keep_renewing, daemon=True).start()
        return True

    def release(self) -> None:
        self._released.set()
        # Not retried: a lease that is left behind expires.
        with suppress(OSError, StorageError):
            system, path = locate((self._folder / self._name).uri)
            with system.open_input_stream(path) as file:
                held = file.read()
            if self._is_mine(held):
                system.delete_file(path)

    def _content(self) -> bytes:
        holder = {"token": self._token, "host": _host(), "pid": os.getpid(), "renewal": uuid.uuid4().hex}
        return json.dumps(holder).encode()

    def _is_mine(self, held: bytes | None) -> bool:
        return held is not None and self._token.encode() in held

    def _is_free(self, held: bytes | None) -> bool:
        if held is None or self._is_mine(held) or _holder_has_ended(held):
            return True
        if held != self._seen[0]:
            self._seen = held, time.monotonic()
        return time.monotonic() - self._seen[1] > EXPIRY_SECONDS

    def _keep_renewing(self) -> None:
        def renew(held: bytes | None) -> bytes | None:
            self.lost = not self._is_mine(held)
            return None if self.lost or self._released.is_set() else self._content()

        while not self.lost and not self._released.wait(RENEW_SECONDS):
            with suppress(StorageError):
                swap(self._folder, self._name, renew)


def _host() -> str | None:
    """The same for processes that can see each other's process ids. Known on Linux only."""
    try:
        return Path("/proc/sys/kernel/random/boot_id").read_text().strip() + os.readlink("/proc/self/ns/pid")
    except OSError:
        return None


def _holder_has_ended(held: bytes) -> bool:
    """Spares a job that is started again on the same machine the wait for the lease to expire."""
    try:
        holder = json.loads(held)
        if holder["host"] is not None and holder["host"] == _host():
            os.kill(holder["pid"], 0)  # Signal 0 only asks whether the process exists.
    except ProcessLookupError:
        return True
    except (ValueError, KeyError, TypeError, OverflowError, PermissionError):
        pass
    return False
