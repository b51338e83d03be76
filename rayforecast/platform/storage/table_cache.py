"""`OUTPUT/cache/tables`: the tables that a Python caller gave in place of files."""

from __future__ import annotations

import hashlib
import time

import pyarrow as pa

from rayforecast.platform.storage.folder import Folder
from rayforecast.platform.storage.runs import Output

UNUSED_DAYS = 8
"""A weekly job still finds last week's table."""


def store_table(output: Output, parquet: pa.Buffer) -> str:
    """The file's address. It is named by content and rewritten only if damaged, so it looks unchanged."""
    folder, digest = _folder(output), hashlib.sha256(parquet).hexdigest()[:32]
    # The table's own time of modification is part of the input's fingerprint, so another file records use.
    folder.write_bytes(f"{digest}.used", b"")
    if not folder.exists(f"{digest}.parquet") or not parquet.equals(_stored(folder, f"{digest}.parquet")):
        folder.write_bytes(f"{digest}.parquet", parquet)
    return (folder / f"{digest}.parquet").uri


def remove_unused_tables(output: Output) -> None:
    folder, oldest = _folder(output), time.time() - UNUSED_DAYS * 86400
    files = folder.modified()
    in_use = {name.split(".")[0] for name, modified in files.items() if modified > oldest}
    for name in files:
        if name.split(".")[0] not in in_use:
            folder.remove_file(name)


def _stored(folder: Folder, name: str) -> pa.Buffer:
    return folder.read(name, lambda file: file.read_buffer())


def _folder(output: Output) -> Folder:
    return output.cache / "tables"
