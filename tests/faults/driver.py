"""A command as a process of its own, and what a reader of its output sees."""

import subprocess

import pyarrow as pa

from tests.support.processes import wait_until


class Driver:
    def __init__(self, command, environment, log_file, gate=None, cwd=None):
        self.gate, self._log_file = gate, log_file
        with log_file.open("w") as log:
            self._process = subprocess.Popen(command, env=environment, cwd=cwd, stdout=log, stderr=log)

    @property
    def log(self):
        return self._log_file.read_text()

    def reach(self, condition, what):
        def reached():
            ended = self._process.poll() is not None
            value = condition()
            assert value or not ended, f"it ended before {what}:\n{self.log}"
            return value

        return wait_until(reached, f"{what} (see {self._log_file})", pause=0.2)

    def reach_gate(self, files=1):
        self.reach(lambda: len(set(self.gate.held)) >= files, "its write was held")

    def finish(self, status=0, seconds=600):
        assert self._process.wait(seconds) == status, self.log
        assert "Traceback" not in self.log
        return self.log

    def kill(self):
        self._process.kill()
        self._process.wait()
        if self.gate:
            self.gate.close()


def latest_files(root):
    """Every file that `latest.json` leads to, by name, with its content."""

    def walk(folder, prefix):
        for name in folder.names():
            if "." in name:
                yield prefix + name, folder.read_bytes(name)
            else:
                yield from walk(folder / name, f"{prefix}{name}/")

    return dict(walk(root / root.read_json("latest.json")["path"], ""))


def latest_forecasts(root):
    folder = root / root.read_json("latest.json")["path"] / "forecasts"
    table = pa.concat_tables(folder.read_table(name) for name in folder.names())
    return table.to_pandas().set_index(["store", "item", "date"]).sort_index()
