"""Which failures count as the loss of a worker, which device work gets, and what a cluster is told."""

import sys
from contextlib import nullcontext
from types import SimpleNamespace

import pytest
import ray.train
import torch
from ray.exceptions import ActorDiedError, RayTaskError

from rayforecast.errors import DataError, PublishRefused, RayforecastError
from rayforecast.job.operations import ClusterSpec
from rayforecast.pipeline.connection import with_metrics
from rayforecast.platform.runtime import capacity, metrics, session
from rayforecast.platform.runtime.device import reserved_device
from rayforecast.platform.runtime.progress import Progress
from rayforecast.platform.runtime.remote_call import WorkerLost
from rayforecast.platform.runtime.train_launch import root_cause

PEER = RuntimeError("[gloo/transport/tcp/pair.cc:547] Connection closed by peer [10.0.0.2]:4711")


def on_workers(*failures):
    return ray.train.WorkerGroupError("", dict(enumerate(failures)))


def in_set_up(failure):
    return ray.train.ControllerError(RayTaskError("set_up", "Traceback", failure).as_instanceof_cause())


@pytest.mark.parametrize(
    "error",
    [
        on_workers(PEER),
        on_workers(RuntimeError("NCCL error: remote process exited or there was a network error")),
        on_workers(RuntimeError("an odd consequence"), ActorDiedError()),
        in_set_up(PEER),
    ],
)
def test_when_a_worker_has_gone_then_training_may_resume(error):
    assert isinstance(root_cause(error), WorkerLost)


@pytest.mark.parametrize(
    "failure",
    [
        RuntimeError("Distributed package doesn't have NCCL built in"),
        ValueError("ProcessGroupNCCL is only supported with GPUs, no GPUs found!"),
        RuntimeError("NCCL error: unhandled cuda error. CUDA driver version is insufficient"),
        torch.OutOfMemoryError("CUDA out of memory"),
    ],
    ids=str,
)
def test_when_training_itself_fails_then_it_is_not_retried_and_the_cause_is_shown(failure):
    for error in (on_workers(PEER, failure), in_set_up(failure)):
        cause = root_cause(error)
        assert type(cause) is RayforecastError
        assert str(failure) in str(cause)


def test_when_one_rank_finds_bad_data_then_that_is_the_cause():
    bad = DataError("row 3 is wrong")
    assert root_cause(on_workers(PEER, bad)) is bad


@pytest.mark.parametrize(
    ("reserved", "visible", "device"),
    [
        ([], "0,1", "cpu"),
        ([3], "3", "cuda:0"),
        (["3"], "1,3", "cuda:1"),
        (["GPU-b"], "GPU-a,GPU-b", "cuda:1"),
    ],
)
def test_when_a_node_has_gpus_then_work_gets_the_one_that_it_reserved(monkeypatch, reserved, visible, device):
    described = SimpleNamespace(is_initialized=lambda: True, get_gpu_ids=lambda: reserved)
    monkeypatch.setitem(sys.modules, "ray", described)
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", visible)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch, "ones", lambda size, device: torch.zeros(size))
    assert reserved_device() == device


@pytest.fixture
def exported(monkeypatch):
    """What a described cluster is given."""
    values = []
    monkeypatch.setenv("RAY_ADDRESS", "127.0.0.1:9")
    monkeypatch.setattr(session, "start_workers", lambda *_: nullcontext())
    monkeypatch.setattr(capacity, "is_embedded", lambda: False)
    monkeypatch.setattr(metrics, "export", values.extend)
    return values


def command(produce):
    return with_metrics(SimpleNamespace(output="out", cluster=ClusterSpec()), Progress(), "predict", produce)


@pytest.mark.parametrize(
    ("error", "outcomes"), [(PublishRefused, ["refused"]), (DataError, ["failed"]), (session.CannotJoin, [])]
)
def test_when_a_command_fails_then_its_outcome_is_exported_and_its_error_stays(exported, error, outcomes):
    def produce():
        raise error("why")

    with pytest.raises(error, match="why"):
        command(produce)
    assert [sample.tags["outcome"] for sample in exported if "outcome" in sample.tags] == outcomes


def test_when_metrics_cannot_be_exported_then_the_run_still_succeeds(exported, monkeypatch, capsys):
    monkeypatch.setattr(metrics, "export", lambda _: 1 / 0)
    published = SimpleNamespace(state="unchanged")
    assert command(lambda: published) is published
    assert "not exported" in capsys.readouterr().err
