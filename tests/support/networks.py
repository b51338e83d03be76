"""Small panels in memory, and networks trained on them through the product's own loop."""

from dataclasses import dataclass, replace
from datetime import date

import numpy as np
import pyarrow as pa
import torch

from rayforecast.job.data import DataSpec
from rayforecast.job.learning import TrainSpec
from rayforecast.models.baselines.rolling import rolling_outlooks
from rayforecast.models.build import as_inputs, build_network
from rayforecast.models.config import ModelConfig
from rayforecast.models.contract import build_model
from rayforecast.models.registry import options_class
from rayforecast.panel.encoding import fit_encoding, take_census
from rayforecast.panel.linked import LinkedPanel
from rayforecast.panel.panel import Covariate, Panel
from rayforecast.panel.timeline import Timeline
from rayforecast.platform.runtime.workers import Solo
from rayforecast.training.loop import train
from rayforecast.training.plan import Plan, Split, TrainingTask

LEVELS = (0.1, 0.5, 0.9)


def covariate(values, rows):
    """From [periods], shared by all rows, or from [rows, periods]."""
    values = np.atleast_2d(np.asarray(values, np.float32))
    return Covariate(values, (np.arange(rows) % len(values)).astype(np.int32))


def linked_panel(sales, horizon=7, known=None, observed=None, series=None, **links):
    """A daily panel that is one group. `links` are LinkedPanel's parents, subsets and map_cells."""
    sales = np.asarray(sales, np.float32)
    rows, length = sales.shape
    table = pa.table({"item": [f"{row:04d}" for row in range(rows)], **(series or {})})
    known = {name: covariate(values, rows) for name, values in (known or {}).items()}
    observed = {name: covariate(values, rows) for name, values in (observed or {}).items()}
    panel = Panel(Timeline("day", date(2024, 1, 1), length, horizon), table, sales, known, observed)
    usual = {name: covariate(column.values.mean(axis=0), rows) for name, column in known.items()}
    return LinkedPanel(panel, covariate(np.nansum(sales, axis=0), rows), usual, **links)


def with_baseline(linked):
    """As a model that corrects `ets` is given its maps."""
    return replace(linked, expected=rolling_outlooks(linked.panel.sales, linked.panel.timeline))


def data_spec(**roles):
    return DataSpec(**{"sales": "sales.csv", "date": "date", "keys": ["item"], "target": "units", **roles})


@dataclass
class MemoryFeed:
    spec: DataSpec
    panels: list

    @property
    def sizes(self):
        return [len(linked.panel) for linked in self.panels]

    @property
    def unshifted(self):
        return list(range(len(self.panels)))

    def read(self, shard):
        return self.panels[shard]

    def until(self, shard, end):
        return self.panels[shard].until(end)


def make_config(name, linked, spec, **options):
    timeline = linked.panel.timeline
    encoding = fit_encoding([take_census(linked.panel, spec, timeline.length)], spec, timeline)
    settings = options_class(name)(**options)
    return ModelConfig(name=name, options=settings.model_dump(), encoding=encoding, levels=LEVELS)


def untrained(name, linked, spec, origin=None, **options):
    """A network, and its inputs for every block at `origin` (default: a horizon before the end)."""
    config = make_config(name, linked, spec, **options)
    windows = config.windows(linked)
    blocks = np.arange(len(windows.blocks))
    batch = windows.batch(blocks, np.full(len(blocks), origin or windows.end - config.encoding.horizon))
    torch.manual_seed(0)
    return build_network(config, batch), as_inputs(batch)


def trained(name, panels, spec, end, steps=150, seed=0, **options):
    """A model that has seen the first `end` periods of a LinkedPanel, or of a list of them."""
    panels = [linked.until(end) for linked in (panels if isinstance(panels, list) else [panels])]
    config = make_config(name, panels[0], spec, **options)
    task = TrainingTask(config, MemoryFeed(spec, panels), steps)
    plan = Plan([task], Split(end, (), end), TrainSpec(), seed, last_phase="fit")
    (learner,) = train(plan, Solo())
    return build_model(config, learner.weights())


def squared_error(model, linked, origins):
    """The mean squared error of the served rows' means, over forecasts from each of `origins`."""
    errors = []
    for origin in origins:
        predicted = model.predict(linked.until(origin))
        actual = linked.panel.sales[:, origin : origin + linked.panel.timeline.horizon]
        errors.append(np.nanmean((predicted.forecast.mean - actual)[predicted.served] ** 2))
    return float(np.mean(errors))
