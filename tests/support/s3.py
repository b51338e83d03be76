"""A real S3 server, SeaweedFS, on loopback."""

import os
import subprocess
import sys
import uuid
from contextlib import contextmanager
from pathlib import Path

import boto3
from botocore.config import Config
from botocore.exceptions import BotoCoreError, ClientError

from rayforecast.platform.storage.folder import Folder
from tests.support.processes import free_ports, wait_until

WEED = Path(sys.executable).with_name("weed")
BUCKET = "chain"


class S3Server:
    """The store and its S3 gateway are two processes, so that the gateway can be killed and come back."""

    def __init__(self, home):
        self._home = home
        self._ports = dict(zip(("master", "volume", "filer", "s3"), _pairs(4), strict=True))
        self._store = self._gateway = None
        self.endpoint = f"http://127.0.0.1:{self._ports['s3'][0]}"
        quick = Config(retries={"total_max_attempts": 1}, connect_timeout=5, read_timeout=20)
        self.client = boto3.Session().client("s3", endpoint_url=self.endpoint, config=quick)

    def folder(self):
        """A new, empty folder."""
        return Folder(f"s3://{BUCKET}/{uuid.uuid4().hex[:12]}")

    def files(self, folder):
        """The keys at any depth. `Folder.names` also shows empty folders, which SeaweedFS drops late."""
        prefix = folder.uri.removeprefix(f"s3://{BUCKET}/") + "/"
        listed = self.client.list_objects_v2(Bucket=BUCKET, Prefix=prefix).get("Contents", [])
        return [entry["Key"] for entry in listed if not entry["Key"].endswith("/")]

    def upload(self, local, folder):
        for path in Path(local).rglob("*"):
            if path.is_file():
                folder.write_bytes(path.relative_to(local).as_posix(), path.read_bytes())

    def start(self):
        self._store = self._store or self._weed(
            "server",
            "-filer",
            "-master.telemetry=false",
            "-master.volumeSizeLimitMB=256",
            "-volume.max=32",
            "-volume.minFreeSpace=0",
            f"-dir={self._home}",
            *(flag for part in ("master", "volume", "filer") for flag in self._port_flags(part, f"{part}.")),
        )
        self._gateway = self._gateway or self._start_gateway(*self._port_flags("s3", ""))
        wait_until(self._accepts_writes, f"SeaweedFS (see {self._home}/weed.log)", 180, pause=0.3)

    @contextmanager
    def over_tls(self, address, certificate, key):
        """The endpoint of a second gateway to the same store, which speaks only HTTPS."""
        port, grpc = free_ports(2)
        flags = [f"-port={port}", f"-port.grpc={grpc}", f"-cert.file={certificate}", f"-key.file={key}"]
        gateway = self._start_gateway(*flags, address=address)
        try:
            yield f"https://{address}:{port}"
        finally:
            _kill(gateway)
            for socket_file in Path("/tmp").glob(f"seaweedfs-*-{port}.sock"):
                socket_file.unlink(missing_ok=True)

    def stop(self):
        """Refuse all connections until `start`. What is stored stays."""
        _kill(self._gateway)
        self._gateway = None

    @contextmanager
    def away(self):
        self.stop()
        try:
            yield
        finally:
            self.start()

    def close(self):
        self.stop()
        _kill(self._store)
        for ports in self._ports.values():
            for socket_file in Path("/tmp").glob(f"seaweedfs-*-{ports[0]}.sock"):
                socket_file.unlink(missing_ok=True)

    def _port_flags(self, part, prefix):
        http, grpc = self._ports[part]
        return [f"-{prefix}port={http}", f"-{prefix}port.grpc={grpc}"]

    def _start_gateway(self, *flags, address="127.0.0.1"):
        filer = f"-filer=127.0.0.1:{self._ports['filer'][0]}.{self._ports['filer'][1]}"
        return self._weed(
            "s3",
            filer,
            "-port.iceberg=0",
            "-port.lance=0",
            "-autoCreateBucket=false",
            *flags,
            address=address,
        )

    def _weed(self, *arguments, address="127.0.0.1"):
        # The gateway takes the AWS keys in its environment as those of its one user.
        command = [WEED, *arguments, f"-ip={address}", f"-ip.bind={address}"]
        with open(self._home / "weed.log", "ab") as log:
            return subprocess.Popen(command, cwd=self._home, stdout=log, stderr=log, env=os.environ)

    def _accepts_writes(self):
        for process in (self._store, self._gateway):
            assert process.poll() is None, (self._home / "weed.log").read_text()[-2000:]
        try:
            if not self.client.list_buckets()["Buckets"]:
                self.client.create_bucket(Bucket=BUCKET)
            return self.client.put_object(Bucket=BUCKET, Key="ready", Body=b"ready")
        except (BotoCoreError, ClientError):
            return False


def _pairs(count):
    ports = free_ports(2 * count)
    return zip(ports[::2], ports[1::2], strict=True)


def _kill(process):
    if process is not None:
        process.kill()
        process.wait()
