"""A disk that is really small."""

import subprocess
from contextlib import contextmanager
from pathlib import Path

import pytest

from tests.support.programs import need_program


@contextmanager
def small_disk(mount_point, megabytes):
    """A tmpfs in a mount namespace of its own, which needs no privileges. /proc is the way into it."""
    for name in ("unshare", "mount"):
        need_program(name)
    mount_point.mkdir()
    script = f'mount -t tmpfs -o size={megabytes}m tmpfs "$0" && echo mounted && read -r _'
    command = ["sh", "-c", 'exec unshare --mount --map-root-user sh -c "$0" "$1"', script, mount_point]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        if not holder.stdout.readline():
            pytest.skip("a small disk needs Linux mount namespaces")
        yield Path(f"/proc/{holder.pid}/root{mount_point}")


def fill(disk):
    """Use up all free space, with one file that is returned."""
    ballast = disk / "ballast"
    with ballast.open("wb", buffering=0) as file, pytest.raises(OSError, match="No space left"):
        while True:
            file.write(bytes(65536))
    return ballast
