"""What a search draws, stops and reads, without Ray."""

from dataclasses import replace

import numpy as np
import pytest

from rayforecast import Job, JobError
from rayforecast.data.ingest.stage import fingerprint
from rayforecast.models.registry import NETWORKS
from rayforecast.pipeline.checkpoints import Stages
from rayforecast.pipeline.pipeline import Pipeline
from rayforecast.pipeline.selection import select_models
from rayforecast.pipeline.tune import tune
from rayforecast.platform.runtime.progress import Progress
from rayforecast.platform.runtime.workers import InlineWorkers, Solo
from rayforecast.platform.storage.runs import Output
from rayforecast.synthetic.chain import generate
from rayforecast.training.loop import train
from rayforecast.training.stage import configure, make_plan
from rayforecast.training.tuning.log import Check, Trial
from rayforecast.training.tuning.search import Halving
from rayforecast.training.tuning.space import Space
from rayforecast.training.tuning.trial import trial_plan

DATA = {"sales": "nowhere.csv", "date": "date", "keys": ["item"], "target": "units"}


def job_with(**keys):
    return Job(**{"data": DATA, "horizon": 7, "output": "out", **keys})


def drawn(space, count, score=lambda values: 1.0):
    trials = []
    while len(trials) < count and (values := space.draw(trials)):
        trials.append(
            Trial(number=len(trials) + 1, values=values, state="finished", validation=score(values))
        )
    return [trial.values for trial in trials]


@pytest.mark.parametrize("network", NETWORKS)
def test_when_a_search_begins_then_the_jobs_own_options_come_first(network):
    job = job_with(model_options={network: {"width": 20, "dropout": 0.25}})
    space = Space(job, network)
    first, *others = [space.options(values) for values in drawn(space, 6)]
    assert first == job.options(network)
    assert len(others) == 5
    assert all(each.dropout == 0.25 and each.width in each.SPACE["width"] for each in others)


def test_when_some_combinations_are_invalid_then_each_valid_one_is_drawn_once():
    ranges = {"heads": [2, 3], "width": {"low": 8, "high": 10}, "layers": [1], "learning_rate": [0.01]}
    values = drawn(Space(job_with(tune={"space": {"transformer": ranges}}), "transformer"), 12)
    assert sorted((each["width"], each["heads"]) for each in values[1:]) == [(8, 2), (9, 3), (10, 2)]


def test_when_scores_come_in_then_draws_move_towards_the_best():
    ranges = {
        "heads": [2],
        "width": [48],
        "layers": [1],
        "learning_rate": {"low": 1e-8, "high": 1, "log": True},
    }
    space = Space(job_with(tune={"space": {"transformer": ranges}}), "transformer")

    def late_exponents(best):
        values = drawn(space, 30, lambda values: abs(np.log10(values["learning_rate"]) - best))
        return np.log10([each["learning_rate"] for each in values[15:]])

    assert np.median(late_exponents(-7)) < -5.5 < -2.5 < np.median(late_exponents(-1))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"models": ["ets"]}, "no options to search"),
        ({"tune": {"space": {"transformer": {"heads": [5, 7]}}}}, "must be a multiple of heads"),
        ({"tune": {"space": {"sdpanet": {"block": [8, 16]}}}}, "sdpanet.block: this option changes how"),
        (
            {
                "models": ["asfc"],
                "data": DATA | {"location": ["lat", "lon"]},
                "tune": {"space": {"asfc": {"cell": {"low": 0.1, "high": 1}}}},
            },
            "asfc.cell: this option changes",
        ),
    ],
)
def test_when_a_job_cannot_be_searched_then_it_is_refused_before_its_data_is_read(keys, message):
    with pytest.raises(JobError, match=message):
        tune(job_with(**keys), Progress(silent=True))


def test_when_a_search_resumes_then_earlier_trials_still_set_the_bar():
    def at(percent, validation):
        return Check(step=percent, percent=percent, validation=validation)

    earlier = [Trial(number=2, values={}, checks=[at(25, 1.0)])]
    assert Halving(earlier).stops(3, at(25, 2.0))
    assert Halving(earlier).stops(3, at(25, None))
    assert not Halving(earlier).stops(3, at(25, 0.5))
    assert not Halving(earlier).stops(3, at(10, 2.0))
    assert not Halving(earlier).stops(1, at(25, 2.0))
    assert not Halving([]).stops(3, at(25, 2.0))


class Tampered:
    """A feed whose sales are tripled from a period on."""

    def __init__(self, feed, start):
        self.feed, self.start = feed, start
        self.spec, self.sizes, self.unshifted = feed.spec, feed.sizes, feed.unshifted

    def read(self, shard):
        linked = self.feed.read(shard)
        sales = linked.panel.sales.copy()
        sales[:, self.start :] *= 3
        return replace(linked, panel=replace(linked.panel, sales=sales))

    def until(self, shard, end):
        return self.read(shard).until(end)


def test_when_the_backtests_sales_change_then_a_trials_scores_do_not(tmp_path):
    settings = ["models=[transformer]", "train.steps=2", "model_options.transformer={batch_size: 16}"]
    job, workers = Job.load(generate(tmp_path, 1, 6, 120, horizon=7), settings), InlineWorkers()
    stages = Stages(Output(job.output), "test", Progress(silent=True))
    pipeline = Pipeline(job, fingerprint(job.data), stages, workers)
    dataset = pipeline.ingest()
    chosen = select_models(job, dataset)
    relations = pipeline.relate(dataset, {"transformer": job.options("transformer").needs()})
    configs = configure(job, relations, pipeline.effects(), ["transformer"], chosen.periods, workers)
    whole = make_plan(job, relations, pipeline.effects(), configs, chosen.periods)
    plan = trial_plan(whole, job.options("transformer"))

    def curve(start):
        task = replace(plan.tasks[0], feed=Tampered(plan.tasks[0].feed, start))
        return train(replace(plan, tasks=[task]), Solo())[0].state.curve

    untouched = curve(plan.periods.cutoff)
    assert plan.periods.backtest < plan.periods.cutoff
    assert curve(plan.periods.backtest) == untouched
    assert curve(plan.periods.backtest - 1) != untouched
