"""Where S3 is. Credentials are left to the AWS libraries on each node, and never pass through here."""

from __future__ import annotations

import os

_VARIABLES = ("AWS_ENDPOINT_URL", "AWS_ENDPOINT_URL_S3", "AWS_REGION", "AWS_DEFAULT_REGION")


def s3_settings() -> dict[str, str]:
    """The environment variables that every worker needs in order to reach the same server."""
    return {name: os.environ[name] for name in _VARIABLES if os.environ.get(name)}


def s3_endpoint() -> str | None:
    return os.environ.get("AWS_ENDPOINT_URL_S3") or os.environ.get("AWS_ENDPOINT_URL") or None


def s3_region() -> str | None:
    return os.environ.get("AWS_REGION") or os.environ.get("AWS_DEFAULT_REGION") or None
