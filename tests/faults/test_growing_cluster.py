"""A cluster that starts with a head alone, as `cluster.yaml` and KubeRay do, and whose GPU is unusable."""

import io
import os
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial

import psutil
import pytest
import ray
import torch
from ray.cluster_utils import Cluster

from rayforecast.errors import JobError
from rayforecast.job.operations import ClusterSpec
from rayforecast.platform.runtime import capacity, metrics
from rayforecast.platform.runtime.device import reserved_device
from rayforecast.platform.runtime.progress import Progress
from rayforecast.platform.runtime.ray_workers import RayWorkers
from rayforecast.platform.storage.folder import Folder
from tests.support.cluster import QUICK_TO_NOTICE
from tests.support.processes import has_title, wait_until

pytestmark = [pytest.mark.faults, pytest.mark.ray]

STEPS = {
    "tasks": lambda workers, work: list(workers.tasks("Testing", work, [1])),
    "call": lambda workers, work: [workers.call("Testing", partial(work, 1))],
    "map": lambda workers, work: workers.map("Testing", work, [1]),
    "actors": lambda workers, work: workers.actors("Testing", lambda: work, [1]),
}


@pytest.fixture(scope="module")
def head():
    cluster = Cluster()
    cluster.add_node(num_cpus=0, include_dashboard=False, no_monitor=True, _system_config=QUICK_TO_NOTICE)
    try:
        with pytest.MonkeyPatch.context() as patch:
            patch.setenv("RAY_USAGE_STATS_KUBERAY_IN_USE", "1")  # So the cluster may grow.
            ray.init(cluster.address, log_to_driver=False)
            yield cluster
    finally:
        ray.shutdown()
        cluster.shutdown()


@contextmanager
def worker_nodes(head):
    """Gives a function that adds a node. All are gone afterwards."""
    try:
        yield partial(head.add_node, num_cpus=1)
    finally:
        for node in list(head.worker_nodes):
            head.remove_node(node)
        wait_until(lambda: len(capacity.live_nodes()) == 1, "the nodes to leave")


def make_workers(tmp_path, **spec):
    said = io.StringIO()
    return RayWorkers(ClusterSpec(**spec), Progress(said), tmp_path / "ray.log"), said


@pytest.mark.parametrize("step", STEPS)
def test_when_no_worker_comes_then_every_kind_of_step_says_so_and_ends(head, tmp_path, step):
    workers, said = make_workers(tmp_path, wait_minutes=0.01)
    with pytest.raises(JobError, match=r"did not provide a worker.*cluster\.wait_minutes"):
        STEPS[step](workers, abs)
    assert "Waiting up to 0.01 minutes for a worker" in said.getvalue()


@pytest.mark.parametrize("step", ["call", "map"])
def test_when_the_last_worker_goes_during_a_step_then_the_wait_is_limited_too(head, tmp_path, step):
    def work(_):
        (tmp_path / "begun").touch()
        threading.Event().wait(120)

    def remove(node):
        wait_until((tmp_path / "begun").exists, "the work to begin")
        head.remove_node(node)

    with worker_nodes(head) as add:
        remover = threading.Thread(target=remove, args=(add(),), daemon=True)
        remover.start()
        with pytest.raises(JobError, match="did not provide a worker"):
            STEPS[step](make_workers(tmp_path, wait_minutes=0.05)[0], work)
        remover.join()
        assert (tmp_path / "begun").exists()


def test_when_a_node_joins_after_the_start_then_it_is_waited_for_and_its_disk_is_checked(head, tmp_path):
    (sharing, _), (apart, said) = make_workers(tmp_path), make_workers(tmp_path)
    sharing.check_shared(Folder(str(tmp_path)))
    with worker_nodes(head) as add, private_folder(tmp_path) as private:
        apart.check_shared(Folder(private))
        # The node is added from this thread, since Ray's processes end with the thread that starts them.
        step = ThreadPoolExecutor(1).submit(apart.call, "Testing", (tmp_path / "worked").touch)
        wait_until(lambda: "Waiting" in said.getvalue() or step.done(), "the step to wait")
        add()
        with pytest.raises(JobError, match="do not share"):
            step.result()
        assert not (tmp_path / "worked").exists()
        assert sharing.call("Testing", os.getpid) != os.getpid()


@contextmanager
def private_folder(tmp_path):
    """A path that leads to a folder in this process only."""
    descriptor = os.open(tmp_path, os.O_RDONLY)
    try:
        yield f"/proc/self/fd/{descriptor}/output"
    finally:
        os.close(descriptor)


@pytest.mark.skipif(torch.cuda.is_available(), reason="needs a machine on which torch can use no GPU")
def test_when_a_node_has_a_gpu_that_torch_cannot_use_then_only_work_that_reserves_it_fails(head, tmp_path):
    with worker_nodes(head) as add:
        add(num_gpus=1)
        (default, said), (without, _) = make_workers(tmp_path), make_workers(tmp_path, gpu=False)

        def build():
            device = reserved_device()
            return lambda _: device

        assert default.call("Testing", reserved_device) == "cpu"
        assert without.actors("Testing", build, [1], gpu=True) == ["cpu"]
        for use in (
            partial(default.actors, "Testing", build, [1], gpu=True),
            partial(default.train, "Testing", print, str(tmp_path)),
        ):
            with pytest.raises(JobError, match=r"(?s)cannot use it: .*(CUDA|NVIDIA).*cluster\.gpu"):
                use()
        assert "lost" not in said.getvalue()


def test_when_metrics_have_been_up_long_enough_then_their_actor_ends(head, monkeypatch):
    def exporters():
        return [child for child in psutil.Process().children(True) if has_title(child, "MetricsExporter")]

    monkeypatch.setattr(metrics, "EXPORT_SECONDS", 5)
    metrics.export(metrics.samples("out", "run", "failed", 1.0, None))
    assert exporters()
    wait_until(lambda: not exporters(), "the exporter to end", 60)
