import gc
import json
import os
import time
from contextlib import nullcontext
from functools import partial
from itertools import count, islice
from pathlib import Path

import psutil
import pytest
import ray

from rayforecast.errors import DataError, JobError, RayforecastError, StorageError
from rayforecast.job.operations import ClusterSpec
from rayforecast.platform.runtime.ray_workers import RayWorkers
from rayforecast.platform.runtime.remote_call import ATTEMPTS
from rayforecast.platform.storage.folder import Folder
from tests.support.disk import fill, small_disk

pytestmark = [
    pytest.mark.ray,
    pytest.mark.filterwarnings("error::ray.util.annotations.RayDeprecationWarning"),
]


def run(workers, method, work, items):
    return list(getattr(workers, method)("Testing", (lambda: work) if method == "actors" else work, items))


@pytest.mark.parametrize("method", ["tasks", "map", "actors"])
def test_when_work_is_spread_then_results_come_in_order_from_other_processes(ray_workers, method):
    results = run(ray_workers, method, lambda item: (item * item, os.getpid()), range(7))
    assert [square for square, _ in results] == [0, 1, 4, 9, 16, 25, 36]
    assert os.getpid() not in {pid for _, pid in results}


@pytest.mark.parametrize("method", ["tasks", "map", "actors"])
def test_when_there_are_no_items_then_there_are_no_results(ray_workers, method):
    assert run(ray_workers, method, abs, []) == []


@pytest.mark.parametrize("method", ["tasks", "map"])
def test_when_work_finds_bad_data_then_the_caller_gets_that_very_error(ray_workers, method):
    def work(item):
        raise DataError(f"row {item} is wrong")

    with pytest.raises(DataError, match=r"^row 3 is wrong$"):
        run(ray_workers, method, work, [3])


def test_when_items_never_end_then_only_a_few_are_drawn_ahead(ray_workers):
    items = count()
    results = ray_workers.tasks("Testing", abs, items)
    assert list(islice(results, 2)) == [0, 1]
    results.close()
    assert next(items) <= 3 * os.cpu_count() + 2


def test_when_an_actor_dies_then_its_item_runs_again_and_each_actor_builds_once(ray_workers, tmp_path):
    def build():
        (tmp_path / f"built-{os.getpid()}").touch(exist_ok=False)

        def work(item):
            if item == 4 and not (tmp_path / "died").exists():
                (tmp_path / "died").touch()
                os._exit(1)
            return -item

        return work

    assert ray_workers.actors("Testing", build, range(6)) == [0, -1, -2, -3, -4, -5]
    assert (tmp_path / "died").exists()


@pytest.fixture
def no_automatic_collection():
    gc.disable()
    yield
    gc.enable()


@pytest.mark.parametrize("fault", ["death", "error"])
def test_when_one_actor_fails_then_the_others_give_back_their_cpus(
    ray_workers, tmp_path, no_automatic_collection, fault
):
    def work(item):
        if not (tmp_path / "failed").exists():
            (tmp_path / f"busy-{os.getpid()}").touch()
            while len(list(tmp_path.glob("busy-*"))) < 2:
                time.sleep(0.05)
            if item:
                time.sleep(600)
            (tmp_path / "failed").touch()
            if fault == "error":
                raise DataError("row 0 is wrong")
            os._exit(1)
        return item

    with pytest.raises(DataError) if fault == "error" else nullcontext():
        assert run(ray_workers, "actors", work, range(4)) == [0, 1, 2, 3]
    deadline = time.monotonic() + 20
    while ray.available_resources().get("CPU") != ray.cluster_resources()["CPU"]:
        assert time.monotonic() < deadline
        time.sleep(0.1)


@pytest.mark.parametrize("method", ["tasks", "map"])
def test_when_a_task_always_dies_then_retries_are_bounded_and_explained(ray_workers, tmp_path, method):
    def die(_):
        (tmp_path / str(os.getpid())).touch()
        os._exit(1)

    with pytest.raises(RayforecastError, match=r"workers kept dying.*memory"):
        run(ray_workers, method, die, [0])
    assert len(list(tmp_path.iterdir())) == ATTEMPTS


def test_when_a_task_fills_the_disk_then_the_error_says_so(ray_workers, tmp_path):
    with small_disk(tmp_path / "disk", 1) as disk:
        fill(disk)
        with pytest.raises(StorageError, match="the disk is full"):
            ray_workers.call("Testing", partial(Path.write_bytes, disk / "file", b"x"))


def test_when_the_driver_knows_an_s3_server_then_workers_use_it(ray_workers, s3):
    folder = s3.folder()
    ray_workers.call("Testing", partial(folder.write_bytes, "note", b"from a worker"))
    assert folder.read_bytes("note") == b"from a worker"


@pytest.mark.parametrize("request_", [{"workers": 5000}, {"cpus_per_worker": 5000}])
def test_when_the_cluster_can_never_meet_a_request_then_it_is_an_error_and_no_hang(
    ray_workers, tmp_path, request_
):
    greedy = RayWorkers(ClusterSpec(**request_), ray_workers.progress, ray_workers.log_file)
    for attempt in (greedy.check_training, partial(greedy.train, "Testing", print, str(tmp_path))):
        with pytest.raises(JobError, match=r"5000.*Lower cluster.workers"):
            attempt()


def test_when_a_rank_dies_then_the_team_resumes_from_its_checkpoint(ray_workers, tmp_path):
    def work(team):
        import torch

        restored = team.restore()
        total = torch.tensor(team.rank + 1)
        torch.distributed.all_reduce(total)
        if restored is None:
            team.report({"done": 1}, {"state": b"step 1"} if team.rank == 0 else None)
            team.report({"done": 2}, None)
            if team.rank == 1:
                os._exit(1)
            torch.distributed.barrier()
        seen = [team.size, int(total), restored["state"].decode()]
        (tmp_path / f"rank-{team.rank}").write_text(json.dumps(seen))

    ray_workers.train("Testing", work, str(tmp_path / "training"))
    for rank in (0, 1):
        assert json.loads((tmp_path / f"rank-{rank}").read_text()) == [2, 3, "step 1"]


def test_when_a_folder_is_probed_then_nothing_is_left_in_it(ray_workers, tmp_path):
    ray_workers.check_shared(Folder(str(tmp_path)))
    assert not list(tmp_path.iterdir())


def test_when_ray_is_embedded_then_it_listens_on_loopback_only(ray_workers):
    ray_workers.call("Testing", int)
    addresses = set()
    for process in [psutil.Process(), *psutil.Process().children(recursive=True)]:
        try:
            addresses |= {each.laddr.ip for each in process.net_connections() if each.status == "LISTEN"}
        except psutil.NoSuchProcess:
            continue
    assert addresses
    assert addresses <= {"127.0.0.1", "::1", "::ffff:127.0.0.1"}
