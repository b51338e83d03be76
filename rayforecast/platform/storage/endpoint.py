"""How to reach S3: one set of settings for pyarrow and boto3, on the driver and on every worker.

Credentials are left to the AWS libraries on each node, and never pass through here.
"""

from __future__ import annotations

import os
import ssl
from typing import Any
from urllib.parse import urlsplit

from rayforecast.errors import StorageError

REQUEST_CHECKSUMS = "AWS_REQUEST_CHECKSUM_CALCULATION"
_VARIABLES = (
    "AWS_ENDPOINT_URL",
    "AWS_ENDPOINT_URL_S3",
    "AWS_REGION",
    "AWS_DEFAULT_REGION",
    REQUEST_CHECKSUMS,
    "AWS_RESPONSE_CHECKSUM_VALIDATION",
)
# Left alone, boto3 reads only the first and the last of these, and pyarrow only the second.
_CA_VARIABLES = ("AWS_CA_BUNDLE", "SSL_CERT_FILE", "REQUESTS_CA_BUNDLE")
_DRIVER_CA_FILE = "RAYFORECAST_DRIVER_CA_FILE"


def s3_settings() -> dict[str, str]:
    """The environment variables that every worker needs in order to talk to the same server."""
    settings = {name: os.environ.get(name) for name in _VARIABLES}
    settings[REQUEST_CHECKSUMS] = request_checksums()
    if named := _named_ca_file():
        settings[_DRIVER_CA_FILE] = named[1]
    return {name: value for name, value in settings.items() if value}


def s3_endpoint() -> str | None:
    return os.environ.get("AWS_ENDPOINT_URL_S3") or os.environ.get("AWS_ENDPOINT_URL") or None


def s3_region() -> str | None:
    return os.environ.get("AWS_REGION") or os.environ.get("AWS_DEFAULT_REGION") or None


def request_checksums() -> str | None:
    """By default the AWS libraries end each upload with a checksum trailer, which other servers refuse."""
    endpoint = s3_endpoint()
    on_aws = endpoint is None or (urlsplit(endpoint).hostname or "").endswith(".amazonaws.com")
    return os.environ.get(REQUEST_CHECKSUMS) or (None if on_aws else "when_required")


def ca_file() -> str | None:
    """The certificate authorities to trust: the driver's file if this node has it, or else its own."""
    if os.path.isfile(drivers := os.environ.get(_DRIVER_CA_FILE, "")):
        return drivers
    if not (named := _named_ca_file()):
        return None
    variable, path = named
    if not os.path.isfile(path):
        raise StorageError(f"{variable} is {path}, which is not a file. Correct it, or unset it.")
    return path


def _named_ca_file() -> tuple[str, str] | None:
    named = (name for name in _CA_VARIABLES if os.environ.get(name))
    return next(((name, os.path.abspath(os.path.expanduser(os.environ[name]))) for name in named), None)


def boto_client() -> Any:
    """For conditional puts, which pyarrow lacks. It does not retry."""
    # Imported here because it takes a third of a second, and pyarrow does everything else.
    import boto3
    from botocore.config import Config

    checksums = request_checksums()
    config = Config(
        connect_timeout=5,
        read_timeout=10,
        retries={"total_max_attempts": 1},
        request_checksum_calculation=checksums and checksums.lower(),
    )
    # Without a named file pyarrow trusts the system's authorities, and boto3 would trust its own list.
    trusted = ca_file() or ssl.get_default_verify_paths().cafile
    return boto3.Session().client(
        "s3", s3_region(), endpoint_url=s3_endpoint(), config=config, verify=trusted
    )
