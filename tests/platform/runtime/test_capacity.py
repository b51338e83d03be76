from pathlib import Path

import pytest

from rayforecast.errors import JobError
from rayforecast.job.operations import ClusterSpec
from rayforecast.platform.runtime import capacity
from rayforecast.platform.runtime.capacity import TeamShape, plan_team
from rayforecast.platform.runtime.session import start_workers


@pytest.fixture
def nodes(monkeypatch, tmp_path):
    """The resources of each live node of a described cluster."""
    live = []
    monkeypatch.setattr(capacity, "live_nodes", lambda: [(each, 1) for each in live])
    monkeypatch.setattr(capacity, "is_embedded", lambda: False)
    monkeypatch.setattr(capacity, "LAUNCHER_FILE", tmp_path / "absent.yaml")
    return live


@pytest.mark.parametrize(
    ("live", "spec", "shape"),
    [
        ([{"CPU": 2}], {}, TeamShape(2)),
        ([{"CPU": 64}], {}, TeamShape(8)),
        ([{"CPU": 3}, {"CPU": 3}], {"cpus_per_worker": 2}, TeamShape(2, 2)),
        ([{"CPU": 64}, {"CPU": 32, "GPU": 12}], {}, TeamShape(12, gpu=True)),
        ([{"CPU": 4, "GPU": 1}], {"gpu": False}, TeamShape(4)),
    ],
)
def test_when_the_job_leaves_the_team_open_then_it_follows_the_cluster(nodes, live, spec, shape):
    nodes += live
    assert plan_team(ClusterSpec(**spec)) == shape


@pytest.mark.parametrize("spec", [{"workers": 7}, {"cpus_per_worker": 4}, {"gpu": True}])
def test_when_no_arrangement_of_the_nodes_holds_the_team_then_it_is_an_error(nodes, spec):
    nodes += [{"CPU": 3}, {"CPU": 3}]
    with pytest.raises(JobError, match="the cluster has room for"):
        plan_team(ClusterSpec(**spec))


def test_when_the_launcher_may_add_nodes_then_the_team_counts_on_them_and_no_more(nodes, monkeypatch):
    nodes += [{}]
    monkeypatch.setattr(capacity, "LAUNCHER_FILE", Path(__file__).parents[3] / "cluster.yaml")
    assert plan_team(ClusterSpec()) == TeamShape(4, gpu=True)
    with pytest.raises(JobError, match="room for 4 at most"):
        plan_team(ClusterSpec(workers=5))


def test_when_kubernetes_may_add_nodes_then_a_large_team_is_waited_for(nodes, monkeypatch):
    nodes += [{}]
    monkeypatch.setenv("RAY_USAGE_STATS_KUBERAY_IN_USE", "1")
    assert plan_team(ClusterSpec(workers=16)) == TeamShape(16)


def test_when_the_address_is_the_dashboards_then_the_error_points_to_job_submit(monkeypatch, tmp_path):
    monkeypatch.setattr("ray.is_initialized", lambda: False)
    monkeypatch.setattr("ray.shutdown", lambda: None)
    monkeypatch.setenv("RAY_ADDRESS", "http://127.0.0.1:9")
    with pytest.raises(JobError, match="ray job submit"), start_workers(ClusterSpec(), tmp_path / "log"):
        pass
