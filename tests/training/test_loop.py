import hashlib
from dataclasses import replace
from datetime import date
from functools import partial
from unittest import mock

import numpy as np
import pytest
import torch

from rayforecast.job.learning import TrainSpec
from rayforecast.panel.timeline import Timeline
from rayforecast.platform.runtime.workers import Solo
from rayforecast.platform.storage.folder import Folder
from rayforecast.training import loop
from rayforecast.training.learner import Learner
from rayforecast.training.optimisers import orthogonalise
from rayforecast.training.plan import Plan, Split, TrainingTask, split_history
from rayforecast.training.sampler import Sampler, own_shards
from tests.support.networks import MemoryFeed, data_spec, linked_panel, make_config

PERIODS = Split(validation=80, origins=(100,), cutoff=120)


def task(name="transformer", shards=1, steps=24, change=None, **options):
    sales = np.random.default_rng(0).poisson(np.linspace(1, 40, 16)[:, None], (shards, 16, 120)).astype(float)
    panels = [linked_panel(change(each) if change else each) for each in sales]
    config = make_config(name, panels[0], data_spec(), **{"batch_size": 16, "width": 16, **options})
    return TrainingTask(config, MemoryFeed(data_spec(), panels), steps)


def plan(*tasks, shares_budget=False, **spec):
    return Plan(list(tasks) or [task()], PERIODS, TrainSpec(**spec), seed=0, shares_budget=shares_budget)


def times_nine_from(period):
    return lambda sales: sales * np.where(np.arange(120) >= period, 9, 1)


class Mortal(Solo):
    """Keeps checkpoints, and dies at its `reports`th."""

    def __init__(self, reports):
        self.reports, self.files = reports, None

    def restore(self):
        return self.files

    def report(self, metrics, checkpoint):
        self.reports -= 1
        if self.reports == 0:
            raise InterruptedError
        self.files = checkpoint


@pytest.mark.parametrize("reports", [2, 12])
def test_when_training_is_interrupted_then_it_resumes_to_the_same_weights(reports):
    team = Mortal(reports)
    with pytest.raises(InterruptedError):
        loop.train(plan(), team)
    (resumed,), (unbroken,) = loop.train(plan(), team), loop.train(plan(), Solo())
    assert resumed.weights() == unbroken.weights()
    assert resumed.copies["backtest"] == unbroken.copies["backtest"]
    assert -team.reports == len(unbroken.state.curve) - reports + 1


def test_when_the_backtest_periods_change_then_only_the_final_weights_do():
    (plain,) = loop.train(plan(), Solo())
    (changed,) = loop.train(plan(task(change=times_nine_from(100))), Solo())
    assert changed.copies["backtest"] == plain.copies["backtest"]
    assert changed.weights() != plain.weights()


def test_when_validation_worsens_then_fitting_stops_and_the_latest_data_is_still_learnt(monkeypatch):
    scores = iter(range(1, 100))
    monkeypatch.setattr(Learner, "validate", lambda self: next(scores))
    (learner,) = loop.train(plan(task(steps=48), patience=2), Solo())
    assert [point.validation for point in learner.state.curve if point.validation] == [1, 2, 3]
    assert learner.state.taken < 48 == learner.state.step
    assert len({learner.copies["best"], learner.copies["backtest"], learner.weights()}) == 3


def test_when_time_is_limited_then_every_phase_runs_in_few_steps():
    (learner,) = loop.train(plan(task(steps=10**6), minutes=1e-9), Solo())
    assert learner.state.taken == 3 * loop.CLOCK_STEPS


def test_when_a_network_trails_then_it_is_dropped(monkeypatch):
    monkeypatch.setattr(Learner, "validate", lambda self: {"transformer": 1.0, "pcan": 1.2}[self.name])
    leader, trailer = loop.train(plan(task(steps=20), task("pcan", steps=20), shares_budget=True), Solo())
    assert (leader.state.taken, trailer.state.taken) == (20, 2)
    assert "trailed transformer by 20.0%" in trailer.state.dropped


def test_when_networks_are_level_then_two_go_on_and_share_the_budget(monkeypatch):
    monkeypatch.setattr(Learner, "validate", lambda self: 1.0)
    tasks = (task(name, steps=20) for name in ("transformer", "pcan", "mlp"))
    learners = loop.train(plan(*tasks, shares_budget=True), Solo())
    assert [learner.state.taken for learner in learners] == [13, 13, 2]


def test_when_windows_are_drawn_by_volume_then_their_weights_still_count_units():
    rates = np.repeat([2.0, 40.0], [14, 2])
    steady = task(batch_size=512, change=lambda sales: np.tile(rates[:, None], 120))
    sampler, sold = Sampler(steady, seed=0, rank=0, size=1), np.zeros(2)
    for step in range(12):
        batch = sampler.batch(step, 120, 120)
        sold += np.bincount(batch.scale > 20.5, (batch.target * batch.weight).sum(axis=1))
    assert sold[1] / sold[0] == pytest.approx(80 / 28, rel=0.1)


@pytest.mark.parametrize(("shards", "size"), [(1, 2), (3, 2), (4, 2), (5, 2), (7, 8), (40, 3)])
def test_when_ranks_take_their_shares_then_each_block_has_one_owner(shards, size):
    shares = [own_shards(list(range(shards)), rank, size) for rank in range(size)]
    owned = [(shard, block) for mine, part in shares for shard in mine for block in range(10)[part]]
    assert sorted(owned) == [(shard, block) for shard in range(shards) for block in range(10)]


@pytest.mark.parametrize("length", [1, 20, 36, 64, 180, 2000])
def test_when_history_is_split_then_every_origin_has_a_whole_horizon_and_a_past(length):
    periods = split_history(Timeline("day", date(2024, 1, 1), length, 28), None)
    assert periods.origins == {64: (36,), 180: (152,), 2000: (1944, 1972)}.get(length, ())
    assert 0 < periods.validation <= periods.backtest <= length


def test_when_a_matrix_is_orthogonalised_then_it_keeps_its_singular_vectors():
    matrix = torch.randn(1, 24, 12, generator=torch.Generator().manual_seed(0))
    left, _, right = torch.linalg.svd(matrix[0], full_matrices=False)
    middle = left.T @ orthogonalise(matrix)[0] @ right.T
    assert torch.allclose(middle, middle.diag().diag(), atol=1e-3)
    assert ((middle.diag() > 0.6) & (middle.diag() < 1.25)).all()


def _train_and_tell(work, folder, team):
    (learner,) = loop.train(work, team)
    afresh = Solo()
    afresh.rank, afresh.size = team.rank, team.size
    with mock.patch.object(torch.nn.parallel.DistributedDataParallel, "register_comm_hook"):
        (plain,) = loop.train(work, afresh)
    told = {
        "plain_ddp": hashlib.sha256(plain.weights()),
        "weights": hashlib.sha256(
            b"".join(w.detach().numpy().tobytes() for w in learner.network.parameters())
        ),
        "average": hashlib.sha256(learner.weights()),
        "batch": hashlib.sha256(learner.sampler.batch(0, 80, 80).sales.tobytes()),
    }
    told = {name: digest.hexdigest() for name, digest in told.items()}
    folder.write_json(
        f"{team.rank}.json", {**told, "shards": learner.sampler.shards, "steps": learner.state.taken}
    )


@pytest.mark.ray
def test_when_two_workers_train_then_they_read_different_data_and_end_with_the_same_weights(
    ray_workers, tmp_path, request
):
    from ray import cloudpickle

    from tests.support import networks

    for module in (request.module, networks):
        cloudpickle.register_pickle_by_value(module)
    folder, work = Folder(str(tmp_path)), replace(plan(), tasks=[task(shards=4, steps=12)])
    ray_workers.train("Training", partial(_train_and_tell, work, folder), str(tmp_path / "checkpoints"))
    first, second = (folder.read_json(f"{rank}.json") for rank in (0, 1))
    assert sorted(first["shards"] + second["shards"]) == [0, 1, 2, 3]
    assert first["batch"] != second["batch"]
    assert (first["weights"], first["average"], first["steps"]) == (second["weights"], second["average"], 12)
    assert first["average"] == first["plain_ddp"]
