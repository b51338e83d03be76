"""Replacing a small file without losing a concurrent writer's update."""

from __future__ import annotations

import random
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from rayforecast.errors import StorageError
from rayforecast.platform.storage.endpoint import boto_client
from rayforecast.platform.storage.folder import Folder
from rayforecast.platform.storage.retries import explain, is_transient_reply, is_untrusted, outlast

Decision = Callable[[bytes | None], bytes | None]
"""From the present content (None: there is no file) to the new one (None: leave it)."""

_LOCK_SECONDS = 60
_RACES = 20


def swap(folder: Folder, name: str, decide: Decision) -> bool:
    """Whether the file was written. `decide` is asked again if another writer gets in first."""
    return _swap_on_s3((folder / name).uri, decide) if folder.on_s3 else _swap_locally(folder, name, decide)


def _swap_locally(folder: Folder, name: str, decide: Decision) -> bool:
    lock = Path(folder.uri, f".{name}.lock")
    try:
        with FileLock(lock, timeout=_LOCK_SECONDS):
            content = decide(folder.read_bytes(name) if folder.exists(name) else None)
            if content is not None:
                folder.write_bytes(name, content)
            return content is not None
    except Timeout as error:
        raise StorageError(
            f"Another process has held {lock} for {_LOCK_SECONDS} seconds. End it, then run again."
        ) from error
    except OSError as error:
        raise explain(str(lock), error) from error


def _swap_on_s3(uri: str, decide: Decision) -> bool:
    from botocore.exceptions import BotoCoreError, ClientError

    bucket, key = uri.removeprefix("s3://").split("/", 1)
    try:
        client = boto_client()
        for _ in range(_RACES):
            written = outlast(uri, lambda: _try_swap(client, bucket, key, decide), _is_outage)
            if written is not None:
                return written
            time.sleep(random.uniform(0, 0.2))
    except (BotoCoreError, ClientError) as error:
        raise explain(uri, error) from error
    raise StorageError(f"Other writers changed {uri} {_RACES} times in a row. Run again.")


def _try_swap(client: Any, bucket: str, key: str, decide: Decision) -> bool | None:
    """One read and one conditional put; None if the object changed in between."""
    try:
        response = client.get_object(Bucket=bucket, Key=key)
        present, condition = response["Body"].read(), {"IfMatch": response["ETag"]}
    except client.exceptions.NoSuchKey:
        present, condition = None, {"IfNoneMatch": "*"}
    content = decide(present)
    if content is None:
        return False
    try:
        client.put_object(Bucket=bucket, Key=key, Body=content, ContentType="application/json", **condition)
    except client.exceptions.ClientError as error:
        if error.response["Error"].get("Code") in (
            "PreconditionFailed",
            "ConditionalRequestConflict",
            "NoSuchKey",
        ):
            return None
        raise
    return True


def _is_outage(error: Exception) -> bool:
    from botocore import exceptions

    if isinstance(error, exceptions.ClientError):
        reply = error.response
        return is_transient_reply(
            reply["ResponseMetadata"]["HTTPStatusCode"], reply["Error"].get("Code") or ""
        )
    return not is_untrusted(error) and isinstance(
        error, exceptions.ConnectionError | exceptions.HTTPClientError | exceptions.IncompleteReadError
    )
