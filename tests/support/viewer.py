"""`rayforecast view`, started as a user starts it."""

import re
import signal
import subprocess
import sys
from contextlib import contextmanager

import yaml


@contextmanager
def viewing(run, folder, named=True, port=0):
    """The address of the page for a `Run`. The command must stop cleanly at Ctrl-C."""
    job = folder / "view.yaml"
    job.write_text(yaml.safe_dump(run.manifest["job"]))
    command = [sys.executable, "-m", "rayforecast", "view", str(job), *[run.id] * named, "--port", str(port)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
        try:
            address = re.search(r"http://\S+", process.stdout.readline())
            assert address, process.stderr.read()
            yield address[0]
        finally:
            process.send_signal(signal.SIGINT)
        assert (process.communicate(timeout=60)[1], process.returncode) == ("", 0)
