"""Where a job reads and writes: local paths, `s3://` addresses, and tables in memory."""

from __future__ import annotations

import os
import re
from typing import Annotated, Any

from pydantic import ValidatorFunctionWrapHandler, WrapValidator

_SCHEME = re.compile(r"([A-Za-z][A-Za-z0-9+.-]+)://")
_CREDENTIALS = re.compile(r"://[^/]*[:@]|[?&][\w-]*(key|secret|token|signature|credential)[\w-]*=", re.I)


class InMemory(str):
    """Stands where a path would, until the Python interface has written its table to a file."""

    table: Any

    @classmethod
    def of(cls, table: Any) -> InMemory:
        location = cls("<table in memory>")
        location.table = table
        return location


def is_table(value: Any) -> bool:
    """Whether this is a pandas or Arrow table, decided without importing either."""
    return hasattr(type(value), "__arrow_c_stream__")


def check_address(text: str) -> str:
    if not text.strip() or "\0" in text:
        raise ValueError("should be a path or an s3:// address, but is empty or holds a null character.")
    if scheme := _SCHEME.match(text):
        if scheme[1] != "s3":
            raise ValueError(f"{scheme[0]} is not supported. Give a local path or an s3:// address.")
        if _CREDENTIALS.search(text):
            raise ValueError(
                "an s3:// address takes no credentials or port, since the job is stored with every run. Use "
                "AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, a profile or a role, and AWS_ENDPOINT_URL."
            )
        if not re.match(r"s3://[^/]", text):
            raise ValueError("names no bucket. Write s3://bucket/path.")
    return text


def _address(value: Any, as_text: ValidatorFunctionWrapHandler) -> str:
    return check_address(as_text(os.fspath(value) if isinstance(value, os.PathLike) else value))


def _input(value: Any, as_text: ValidatorFunctionWrapHandler) -> str:
    if isinstance(value, InMemory):
        return value
    return InMemory.of(value) if is_table(value) else _address(value, as_text)


Address = Annotated[str, WrapValidator(_address)]
Input = Annotated[str, WrapValidator(_input)]


def absolute(location: str, folder: str) -> str:
    """`location` as every worker can find it, given the folder that it is relative to."""
    if isinstance(location, InMemory) or location.startswith("s3://"):
        return location
    path = os.path.expanduser(location)
    if folder.startswith("s3://") and not os.path.isabs(path):
        return "s3://" + os.path.normpath(os.path.join(folder.removeprefix("s3://"), path))
    return os.path.abspath(os.path.join(folder, path))


def is_read_with(inner: str, location: str) -> bool:
    """Whether reading the folder `location` would take in the files under `inner`."""
    inner, location = inner.rstrip("/") + "/", location.rstrip("/") + "/"
    hidden = any(part.startswith((".", "_")) for part in inner.removeprefix(location).split("/"))
    return inner.startswith(location) and not hidden
