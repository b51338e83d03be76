"""Which storage failures are waited out, for how long, and what the user is told of the rest."""

from __future__ import annotations

import errno
import re
import time
from collections.abc import Callable
from typing import TypeVar

from rayforecast.errors import StorageError
from rayforecast.platform.storage.endpoint import boto_client

R = TypeVar("R")

PATIENCE_SECONDS = 40.0
"""Longer than the restart of an S3 server, and short enough for a scheduler to hear of a real outage."""

# pyarrow reports every S3 failure as a plain OSError, so only the text tells them apart.
_NO_BUCKET = re.compile(r"NO_SUCH_BUCKET|NoSuchBucket|Bucket '.*' not found")
_DENIED = re.compile(
    r"ACCESS_DENIED|AccessDenied|INVALID_ACCESS_KEY_ID|InvalidAccessKeyId|SIGNATURE_DOES_NOT_MATCH"
    r"|SignatureDoesNotMatch|ExpiredToken|HTTP status 40[13]|403 Forbidden"
)
_ARCHIVED = re.compile(r"InvalidObjectState")
_KEY_REFUSED = re.compile(r"\bkms:[A-Z]|\bKMS\.[A-Z]")
_REPLY_TOO_LONG = "Failed to flush response stream"
_UNTRUSTED = re.compile(r"curlCode: (60|77)\b|CERTIFICATE_VERIFY_FAILED")
_ARROW_ERROR = re.compile(
    r"AWS Error (?P<kind>\w+)(?: \(HTTP status (?P<status>\d+)\))?(?:.*?ExceptionName: (?P<code>\S+))?"
)
_TRANSIENT_KINDS = {
    "NETWORK_CONNECTION",
    "SLOW_DOWN",
    "THROTTLING",
    "INTERNAL_FAILURE",
    "SERVICE_UNAVAILABLE",
    "REQUEST_TIMEOUT",
    "NO_SUCH_UPLOAD",
}
_TRANSIENT_CODES = re.compile(
    r"Throttl|SlowDown|TooManyRequests|RequestLimitExceeded|RequestTimeout|OperationAborted|IncompleteBody"
)


def is_transient_reply(status: int, code: str) -> bool:
    """Whether a request that S3 answered with this HTTP status and error code is worth repeating."""
    return status in (408, 429) or (status >= 500 and status != 501) or bool(_TRANSIENT_CODES.search(code))


def is_untrusted(error: BaseException) -> bool:
    return bool(_UNTRUSTED.search(str(error)))


def is_outage(error: BaseException) -> bool:
    """Whether a pyarrow operation on S3 failed in a way that may pass by itself."""
    text = str(error)
    found = _ARROW_ERROR.search(text) if isinstance(error, OSError) else None
    if not found or _NO_BUCKET.search(text) or _DENIED.search(text) or is_untrusted(error):
        return False
    status = int(found["status"] or 0)
    if found["kind"] == "UNKNOWN":
        # Below 300, the reply broke off or was an error in the body of a success.
        return status < 300 or is_transient_reply(status, found["code"] or "")
    return found["kind"] in _TRANSIENT_KINDS


def is_storage_failure(error: BaseException) -> bool:
    """Whether an error from any code at all is the fault of S3 or of a full disk."""
    return isinstance(error, OSError) and (_is_full(error) or "AWS Error" in str(error))


def _is_full(error: OSError) -> bool:
    return error.errno in (errno.ENOSPC, errno.EDQUOT)


def explain(place: str, error: Exception) -> StorageError:
    """The failure with its remedy."""
    if isinstance(error, OSError) and _is_full(error):
        advice = "the disk is full. Free some space, or set publish.keep_runs, and run again"
    elif _NO_BUCKET.search(str(error)):
        advice = "the bucket does not exist. Create it, or correct its name or AWS_ENDPOINT_URL"
    elif is_untrusted(error):
        advice = (
            "the server's certificate is not trusted for that address. Set AWS_CA_BUNDLE to the PEM file "
            "of its certificate authority, and put that file at the same path on every node"
        )
    elif _ARCHIVED.search(str(error)):
        advice = (
            "the object is archived. Restore it (aws s3api restore-object), and keep it out of the bucket's "
            "archiving rules"
        )
    elif _KEY_REFUSED.search(str(error)):
        advice = (
            "access is denied to its encryption key. Check that the key is enabled, and allow every node "
            "kms:Decrypt and kms:GenerateDataKey on it"
        )
    elif _DENIED.search(str(error)):
        advice = "access is denied. Give every node a role or credentials that may list, read and write it"
    elif isinstance(error, PermissionError):
        advice = "permission is denied. Change the folder's permissions, or choose another"
    else:
        advice = "check the address and run again"
    return StorageError(f"Cannot use {place}: {advice}. ({error})")


def outlast(place: str, action: Callable[[], R], transient: Callable[[Exception], bool] = is_outage) -> R:
    """Repeat an idempotent action through an outage. Any other error is raised as it is."""
    deadline, pause = None, 0.25
    while True:
        try:
            return action()
        except Exception as error:
            if not transient(error):
                raise
            deadline = deadline or time.monotonic() + PATIENCE_SECONDS
            if time.monotonic() >= deadline:
                raise StorageError(
                    f"Cannot use {place}: S3 kept failing for {PATIENCE_SECONDS:.0f} seconds. Check the "
                    f"server, its free space and AWS_ENDPOINT_URL, then run again. ({error})"
                ) from error
        time.sleep(pause)
        pause = min(2 * pause, 2.0)


def persist(place: str, action: Callable[[], R]) -> R:
    """Run a pyarrow file operation: a missing file is a `FileNotFoundError`, the rest `StorageError`."""

    def attempt() -> R:
        try:
            return action()
        except OSError as error:
            if "during GetObject" in str(error) and (_REPLY_TOO_LONG in str(error) or not is_outage(error)):
                _raise_refusal(place)
            raise

    try:
        return outlast(place, attempt)
    except FileNotFoundError:
        raise
    except OSError as error:
        raise explain(place, error) from error


def _raise_refusal(uri: str) -> None:
    """Asks S3 again why it does not give an object, and returns if the reason may pass.

    pyarrow receives a refusal in the buffer meant for the data. It never reads the reason there, and takes a
    refusal that is longer than the buffer for a failure of the server.
    """
    from botocore.exceptions import BotoCoreError, ClientError

    bucket, _, key = uri.removeprefix("s3://").partition("/")
    try:
        if uri.startswith("s3://") and key:
            boto_client().get_object(Bucket=bucket, Key=key, Range="bytes=0-0")["Body"].close()
    except BotoCoreError:
        return
    except ClientError as error:
        status = error.response["ResponseMetadata"]["HTTPStatusCode"]
        if status != 404 and not is_transient_reply(status, error.response["Error"].get("Code") or ""):
            raise explain(uri, error) from error
