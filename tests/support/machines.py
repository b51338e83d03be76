"""Machines made of Linux namespaces: each has its own address, processes and temporary folder."""

import json
import subprocess
import tempfile
from contextlib import ExitStack, contextmanager

import psutil
import pytest

from tests.support.processes import has_title
from tests.support.programs import need_program

HOST = "198.18.0.1"
"""The test's own address, as the machines see it. They have no route to any other network."""
_BRIDGE = "rayforecast0"

# Says that its namespaces exist, and then waits to be given its network device.
_BOOT = """
mount -t tmpfs tmpfs "$TMPDIR" && mount -t tmpfs tmpfs /dev/shm && echo ready && read -r _ &&
ip link set lo up && ip address add "$0/24" dev eth0 && ip link set eth0 up && exec "$@" >&2
"""
_UNSHARE = ["unshare", "--net", "--mount", "--pid", "--fork", "--kill-child", "--mount-proc"]


def _ip(command):
    return subprocess.run(["ip", *command.split()], check=True, capture_output=True, text=True).stdout


class Machine:
    def __init__(self, number, command, environment, temporary, log_file):
        self.address, self.log_file = address_of(number), log_file
        variables = environment | {"TMPDIR": temporary, "RAY_TMPDIR": temporary, "GLOO_SOCKET_IFNAME": "eth0"}
        with log_file.open("w") as log:
            self._process = subprocess.Popen(
                ["setpriv", "--pdeathsig=KILL", *_UNSHARE, "sh", "-c", _BOOT, self.address, *command],
                env=variables,
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=log,
            )
        assert self._process.stdout.readline() == b"ready\n", log_file.read_text()
        _ip(f"link add name machine{number} type veth peer name eth0 netns {self._process.pid}")
        _ip(f"link set machine{number} master {_BRIDGE} up")
        self._process.stdin.write(b"go\n")
        self._process.stdin.close()

    def says(self, text):
        assert self._process.poll() is None, self.log_file.read_text()
        return text in self.log_file.read_text()

    def on_its_network(self, command):
        return ["nsenter", f"--net=/proc/{self._process.pid}/ns/net", *command]

    def runs(self, title):
        children = psutil.Process(self._process.pid).children(recursive=True)
        return any(has_title(child, title) for child in children)

    def power_off(self):
        """The kernel kills every process in the namespace with its first."""
        self._process.kill()
        self._process.wait()
        self._process.stdout.close()


def address_of(number):
    return f"198.18.0.{number + 2}"


@contextmanager
def private_network(log_folder):
    """Gives a function that starts a command on a new machine. Skips where that cannot be done."""
    for name in ("ip", "unshare", "nsenter", "setpriv"):
        need_program(name)
    if any(device["ifname"] != "lo" and device["addr_info"] for device in json.loads(_ip("-json address"))):
        pytest.skip("separate machines are made only on a network of the test's own: use .ci/offline")
    with ExitStack() as stack:
        try:
            _ip(f"link add name {_BRIDGE} type bridge")
            stack.callback(_ip, f"link delete {_BRIDGE}")
            trial = "mount -t tmpfs tmpfs /dev/shm && ip link add name one type veth peer name two"
            subprocess.run([*_UNSHARE, "sh", "-c", trial], check=True, capture_output=True, text=True)
        except subprocess.CalledProcessError as error:
            pytest.skip(f"this system cannot make namespaces with virtual networks: {error.stderr.strip()}")
        _ip(f"address add {HOST}/24 dev {_BRIDGE}")
        _ip(f"link set {_BRIDGE} up")
        # One path for all, and a different folder for each. It is short, for the sake of Ray's sockets.
        temporary = stack.enter_context(tempfile.TemporaryDirectory(dir="/tmp", prefix="m"))

        def start(number, command, environment):
            machine = Machine(number, command, environment, temporary, log_folder / f"machine-{number}.log")
            stack.callback(machine.power_off)
            return machine

        yield start
