"""The lock that keeps identical jobs apart, and the cache of tables given from Python."""

import json
import os
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import pytest

from rayforecast import Job
from rayforecast.api import prepare
from rayforecast.errors import RayforecastError
from rayforecast.pipeline import commands, connection
from rayforecast.platform.runtime.progress import Progress
from rayforecast.platform.storage import lock
from rayforecast.platform.storage.lock import lock_on
from tests.support.processes import wait_until
from tests.support.runs import sales_table

SALES = sales_table(["a", "b"], periods=60)


def job(output, sales=SALES, **settings):
    data = {"sales": sales, "date": "date", "keys": ["store", "item"], "target": "units"}
    return prepare(Job(data=data, output=str(output), horizon=7, models=["seasonal_naive"], **settings))


def run(job, progress=None, connect=connection.inline):
    return commands.run(job, progress or Progress(silent=True), connect=connect)


@pytest.mark.slow
def test_when_the_same_job_starts_twice_then_the_second_waits_and_finds_the_run(any_folder):
    started, waiting = threading.Event(), threading.Event()

    class Heard(Progress):
        def say(self, text):
            if "running already" in text:
                waiting.set()

    @contextmanager
    def once_the_second_waits(*arguments):
        started.set()
        assert waiting.wait(60)
        with connection.inline(*arguments) as workers:
            yield workers

    same = job(any_folder.uri)
    with ThreadPoolExecutor() as pool:
        first = pool.submit(run, same, connect=once_the_second_waits)
        assert started.wait(60)
        second = run(same, Heard())
    assert (first.result().state, second.state) == ("latest", "unchanged")
    assert (any_folder / "runs").names() == [second.run_id]


def test_when_the_first_outlasts_the_wait_then_the_second_ends_and_a_different_job_runs(tmp_path):
    same = job(tmp_path, cluster={"wait_minutes": 0.002})

    def start_others(*arguments):
        with pytest.raises(RayforecastError, match=r"still running.*cluster\.wait_minutes"):
            run(same)
        assert run(job(tmp_path, seed=5)).state == "latest"
        return connection.inline(*arguments)

    assert run(same, connect=start_others).state == "latest"


def test_when_the_holder_is_killed_then_the_lock_is_free_at_once(any_folder):
    code = (
        "from rayforecast.platform.storage.lock import Folder, lock_on; "
        f"held = lock_on(Folder({any_folder.uri!r}), 'job.lock'); "
        "print(held.try_acquire(), flush=True); input()"
    )
    mine = lock_on(any_folder, "job.lock")
    with subprocess.Popen(
        [sys.executable, "-c", code], stdin=subprocess.PIPE, stdout=subprocess.PIPE
    ) as other:
        assert other.stdout.readline() == b"True\n"
        assert not mine.try_acquire()
        other.kill()
    assert mine.try_acquire()
    mine.release()
    assert not any_folder.exists("job.lock")


@pytest.mark.slow
def test_when_a_lease_is_renewed_then_it_is_kept_and_otherwise_taken_over(s3, monkeypatch):
    monkeypatch.setattr(lock, "RENEW_SECONDS", 0.05)
    monkeypatch.setattr(lock, "EXPIRY_SECONDS", 0.2)
    folder = s3.folder()
    first, second = lock_on(folder, "job.lock"), lock_on(folder, "job.lock")
    assert first.try_acquire()
    for _ in range(3):
        assert not second.try_acquire()
        time.sleep(0.2)
        seen = folder.read_bytes("job.lock")
        wait_until(lambda seen=seen: folder.read_bytes("job.lock") != seen, "a renewal", 60)

    folder.write_bytes("job.lock", json.dumps({"host": "another machine", "pid": 1}).encode())
    wait_until(lambda: first.lost, "the holder to notice", 60)
    assert not second.try_acquire()
    wait_until(second.try_acquire, "the silent holder's lease to expire", 60)
    first.release()
    assert folder.exists("job.lock")
    second.release()


def test_when_a_table_has_not_been_given_for_long_then_it_is_deleted(tmp_path):
    forgotten, reused = (Path(job(tmp_path, SALES.assign(units=units)).data.sales) for units in (1, 2))
    month_ago = time.time() - 30 * 86400
    for path in forgotten.parent.iterdir():
        os.utime(path, (month_ago, month_ago))
    recent = Path(job(tmp_path, SALES.assign(units=3)).data.sales)
    run(job(tmp_path, SALES.assign(units=2)))
    assert {path.stem for path in recent.parent.iterdir()} == {reused.stem, recent.stem}
    assert reused.stat().st_mtime == pytest.approx(month_ago, abs=1)
