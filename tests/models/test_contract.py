"""One test of every model in the registry: fit, save, load and forecast a planted signal."""

import os

import numpy as np
import pandas as pd
import pytest

from rayforecast import Job
from rayforecast.api import prepare
from rayforecast.data.ingest.stage import ingest
from rayforecast.effects.chain import EffectChain
from rayforecast.forecasting.members import Forecaster, Members
from rayforecast.models.config import ModelConfig
from rayforecast.models.registry import MODELS, NETWORKS, options_class
from rayforecast.platform.runtime.workers import InlineWorkers
from rayforecast.platform.storage.folder import Folder
from rayforecast.relations.prepared import prepare_relations
from rayforecast.training.plan import Split
from rayforecast.training.stage import fit_models

DAYS, HORIZON = 210, 7
WEEKDAYS = np.array([0.7, 0.7, 0.8, 1.0, 1.2, 1.6, 1.0])
PROMOTION_LIFT = 2.0
OPTIONS = {name: {"batch_size": 64, "width": 16} for name in NETWORKS} | {"asfc": {"cells": 2, "width": 16}}
LEARNT_HERE = [name for name in MODELS if not options_class(name)().needs().pretrained]
PAPERS = set(NETWORKS) - {"mlp"}
REAL_CHRONOS = os.environ.get("RAYFORECAST_TEST_CHRONOS")
"""Tests fetch no pretrained weights, and use none unless they are given a folder."""
WITHOUT_COVARIATES = {"seasonal_naive", "ets", "croston"}
WITHOUT_SEASON = {"croston"}


def planted_chain():
    """Sales with a weekly pattern, promotions and gaps, and their true means. One item is a day old."""
    random, dates = np.random.default_rng(0), pd.date_range("2024-01-01", periods=DAYS + HORIZON)
    names = ["store", "item", "date"]
    table = pd.MultiIndex.from_product([range(3), range(4), dates], names=names).to_frame(False)
    day = (table.date - dates[0]).dt.days
    promoted = random.random(len(dates)) < 0.2
    promoted[DAYS - 7 :] = np.arange(7 + HORIZON) == 7 + 2
    table["promo"] = promoted[day].astype(float)
    table["usual"] = 20 * (1 + table.store / 2) * (1 + table.item) * WEEKDAYS[table.date.dt.day_of_week]
    table["units"] = random.poisson(table.usual * PROMOTION_LIFT**table.promo).astype(float)
    table.loc[(day >= DAYS) | (random.random(len(table)) < 0.03), "units"] = np.nan
    young = table[(table.store == 0) & (table.item == 0) & (day >= DAYS - 1)].assign(item=9)
    young.loc[young.index[0], "units"] = 25
    table = pd.concat([table, young], ignore_index=True)
    return table.assign(north=50 + table.store, east=table.store % 2, kind=(table.item % 2).astype(str))


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name in PAPERS)) for name in LEARNT_HERE]
)
def test_when_a_model_is_fitted_saved_and_loaded_then_it_forecasts_the_planted_signal(name, tmp_path):
    check_planted_signal(name, OPTIONS, tmp_path)


@pytest.mark.slow
@pytest.mark.skipif(not REAL_CHRONOS, reason="RAYFORECAST_TEST_CHRONOS does not name a folder of Chronos-2.")
def test_when_chronos_has_real_weights_then_it_forecasts_the_planted_signal(tmp_path):
    check_planted_signal("chronos", {"chronos": {"model": REAL_CHRONOS}}, tmp_path)


def check_planted_signal(name, options, tmp_path):
    table, workers, folder = planted_chain(), InlineWorkers(), Folder(str(tmp_path))
    data = {"sales": table, "date": "date", "keys": ["store", "item"], "target": "units", "known": ["promo"]}
    data |= {"missing": "unknown", "location": ["north", "east"], "categories": ["kind"]}
    settings = {"models": [name], "model_options": options, "train": {"steps": 80}}
    job = prepare(Job(data=data, horizon=HORIZON, output=str(tmp_path / "out"), **settings))
    dataset, needs = ingest(job, folder / "shards", workers), job.options(name).needs()
    relations = prepare_relations(dataset, job.data, {name: needs}, folder, folder / "cache", workers)
    effects = EffectChain(job.data, folder)
    trained = fit_models(job, relations, effects, [name], Split(DAYS, (), DAYS), folder, workers)

    config = ModelConfig.model_validate_json(trained.configs[name].model_dump_json())
    members = Members({name: config}, folder / "final", relations, effects)
    members.prepare([DAYS], folder, workers)
    if config.file:
        assert members.load(name).save() == (folder / "final").read_bytes(config.file)
    linked = relations.read(0)
    forecaster = Forecaster(members, folder)
    given = forecaster(forecaster.adjust(linked))
    mean, quantiles = given.forecasts.take(0)

    assert quantiles.shape == (13, HORIZON, 3)
    assert np.isfinite(quantiles).all() and (quantiles >= 0).all() and (np.diff(quantiles) >= 0).all()
    keys = linked.panel.series.select(["store", "item"]).to_pandas().astype(int)
    young = (keys.item == 9).to_numpy()
    assert not given.used_fallback[~young].any()
    assert 10 < mean[young].mean() < 60
    ahead = table.groupby(["store", "item"]).tail(HORIZON)
    usual = keys.merge(ahead).usual.to_numpy().reshape(-1, HORIZON)[~young]
    ratio, ordinary = mean[~young] / usual, np.arange(HORIZON) != 2
    # A model that cannot see promotions takes their average lift for part of the level.
    assert ratio[:, ordinary].mean(axis=1) == pytest.approx(1.05, abs=0.3)
    if name not in WITHOUT_SEASON:
        assert mean[~young, 5].sum() / mean[~young, 0].sum() == pytest.approx(1.6 / 0.7, rel=0.25)
    if name not in WITHOUT_COVARIATES:
        assert ratio[:, 2].mean() == pytest.approx(PROMOTION_LIFT, rel=0.2)
        assert (
            (quantiles[~young, :, 0] < mean[~young]) & (mean[~young] < quantiles[~young, :, 2])
        ).mean() > 0.9
