import pickle
from dataclasses import replace
from datetime import date

import numpy as np
import pytest

from rayforecast.effects.chain import EffectChain
from rayforecast.forecasting.cells import CellModel
from rayforecast.models.asfc.options import CORRECTION
from rayforecast.models.baselines import ets
from rayforecast.models.config import ModelConfig
from rayforecast.models.contract import Model, ModelForecast
from rayforecast.models.forecast import Forecast
from rayforecast.panel.expected import expected_sales
from rayforecast.panel.frequency import DAY
from rayforecast.platform.runtime.workers import InlineWorkers
from rayforecast.relations.maps import stage as grid_stage
from rayforecast.relations.prepared import Relations
from tests.support.maps import HORIZON, Chain, random_chain

LEVELS = (0.1, 0.5, 0.9)


class Growing(Model):
    """Stands in for a network: a cell's mean sales so far, times the step."""

    def predict(self, linked):
        sales = linked.panel.sales
        mean = np.nan_to_num(sales).mean(1, keepdims=True) * np.arange(1, HORIZON + 1, dtype=np.float32)
        return ModelForecast(Forecast(mean, mean[..., None] * np.float32([0.5, 1, 2])), mean[:, 0] > 0)


def load():
    return Growing(ModelConfig.plain("asfc", DAY, HORIZON, LEVELS))


def share(chain, origins):
    relations = Relations(
        dataset=chain.dataset, spec=chain.spec, folder="", needs={}, maps={"asfc": chain.maps()}
    )
    effects = EffectChain(chain.spec, chain.root, without=("calendar",))
    model = CellModel(load().config, relations, chain.root / "shares", effects, load)
    model.prepare(origins, InlineWorkers())
    return pickle.loads(pickle.dumps(model))


def forecast_series(chain, model, origin):
    """The mean, quantiles, served mask and baseline's mean, over all shards."""
    parts = []
    for shard in chain.dataset.shards:
        linked = model.relations.read(shard).until(origin)
        found = model.predict(linked)
        parts.append(
            (*found.forecast, found.served, ets.forecast(linked.panel.sales, 7, HORIZON, LEVELS).mean)
        )
    return [np.concatenate(part) for part in zip(*parts, strict=True)]


@pytest.mark.parametrize("seed", range(2))
def test_when_cells_are_shared_then_series_add_up_to_them_in_the_baselines_ratio(tmp_path, monkeypatch, seed):
    monkeypatch.setattr(grid_stage, "SHARD_CELLS", 32)
    chain = random_chain(tmp_path, seed)
    shares = share(chain, [30, 40])
    rows = shares.maps.locate(chain.panel.series, chain.spec)
    for origin in (30, 40):
        mean, quantiles, served, base = forecast_series(chain, shares, origin)
        assert (np.diff(quantiles) >= 0).all() and (quantiles >= 0).all()
        for cell in np.unique(rows):
            mine = rows == cell
            expected = np.nansum(chain.panel.sales[mine, :origin]) / origin * np.arange(1, HORIZON + 1)
            assert served[mine].all() == expected.any()
            np.testing.assert_allclose(mean[mine].sum(0), expected, rtol=1e-5)
            np.testing.assert_allclose(mean[mine] * base[mine].sum(0), base[mine] * expected, rtol=1e-5)


def test_when_the_baseline_expects_nothing_at_a_step_then_the_cell_is_still_shared(tmp_path):
    closed_on_step_one = np.tile([0, 5, 5, 5, 5, 5, 5.0], 8)
    chain = Chain(tmp_path, [(42, -93)] * 2, np.outer([1, 3], closed_on_step_one))
    shares = share(chain, [56])
    arrays, linked = shares.results.read_arrays("56"), shares.relations.read(0)
    arrays["baseline"][:, 0] = 0
    shares.results.write_arrays("56", arrays)
    forecast = shares.predict(replace(linked, removed={"calendar": np.float32([[0, 1, 1]])})).forecast
    np.testing.assert_allclose(forecast.mean[:, 0], [30 / 7, 90 / 7], rtol=1e-5)
    np.testing.assert_allclose(forecast.quantiles[0, 0], np.array([0.5, 1, 2]) * 30 / 7, rtol=1e-5)


def test_when_a_series_has_no_coordinates_or_its_cell_is_dormant_then_it_keeps_the_baseline(tmp_path):
    sales = np.full((3, 200), 4.0)
    sales[2, 5:] = 0
    chain = Chain(tmp_path, [(42, -93), (np.nan, np.nan), (43, -92)], sales, shards=3)
    mean, _, served, base = forecast_series(chain, share(chain, [200]), 200)
    assert served.tolist() == [True, False, False]
    np.testing.assert_array_equal(mean[1:], base[1:])


def test_when_cells_are_published_then_they_have_bounds_and_the_last_origins_forecast(tmp_path):
    sales = np.array([[1.0], [2], [4]]).repeat(20, 1)
    chain = Chain(tmp_path, [(42, -93), (42, -93), (43, -92)], sales, ["gin", "gin", None])
    share(chain, [20, 10]).publish(chain.root / "details")
    table = (chain.root / "details").read_table("cells.parquet")
    assert table["category"].to_pylist() == [None] * 3 + ["gin"] * 3
    assert table["mean"].to_pylist() == [4, 8, 12, 3, 6, 9]
    last = table.to_pylist()[-1]
    assert (last["date"], last["step"], last["stores"], last["p90"]) == (date(2024, 1, 23), 3, 1, 18)
    assert (last["row"], last["column"]) == (0, 0)
    assert last["south"] <= 42 < last["north"] and last["west"] <= -93 < last["east"]


class Copying(Model):
    """Stands in for a network that corrects: tomorrow, the eastern cell errs as the western did today."""

    def predict(self, linked):
        base = expected_sales(linked.expected, np.arange(4), np.zeros(4, int), 1, 1)
        factors = np.ones((4, 1), np.float32)
        factors[3] = linked.panel.sales[2, -1] / base[2, 0]
        mean = base[:, 1:] * factors
        forecast = Forecast(mean, mean[..., None] * np.float32([0.5, 1, 2]))
        return ModelForecast(forecast, mean[:, 0] > 0, {CORRECTION: factors})


def corrected(path, follows):
    """One store in the west and two in the east, which feel its surges a day later if they `follow`."""
    random = np.random.default_rng(0)
    surges = random.choice([0.6, 1.4], (2, 241))
    surges[0, -1] = 1.4
    east = surges[0 if follows else 1, :-1]
    sales = random.poisson(np.stack([400 * surges[0, 1:], 100 * east, 300 * east]))
    chain = Chain(path, [(42, -94), (42, -92), (42, -92)], sales, shards=2, horizon=1)
    config = ModelConfig.plain("asfc", DAY, 1, LEVELS)
    config.options = {"corrects": True, "cells": 2, "cell": 2, "slides": 0}
    maps = {"asfc": chain.maps(config.needs.grid)}
    relations = Relations(dataset=chain.dataset, spec=chain.spec, folder="", needs={}, maps=maps)
    effects = EffectChain(chain.spec, chain.root, without=("calendar",))
    model = CellModel(config, relations, chain.root / "shares", effects, lambda: Copying(config))
    model.prepare([240], InlineWorkers())
    model.publish(chain.root / "details")
    found = [model.predict(relations.read(shard)).forecast for shard in chain.dataset.shards]
    forecast = Forecast(*map(np.concatenate, zip(*found, strict=True)))
    cells = (chain.root / "details").read_table("cells.parquet")["mean"].to_pylist()
    assert cells == pytest.approx([forecast.mean[0, 0], forecast.mean[1:].sum()])
    return forecast, ets.forecast(chain.panel.sales, 7, 1, LEVELS)


def test_when_the_latest_periods_bear_a_correction_out_then_it_moves_every_store_of_the_cell(tmp_path):
    forecast, base = corrected(tmp_path, follows=True)
    west, first, second = forecast.mean[:, 0] / base.mean[:, 0]
    assert west == pytest.approx(1, abs=0.05) and first == pytest.approx(second)
    assert 1.2 < first <= 1.4  # The surge is 1.4, of which a shrunk share is applied.
    np.testing.assert_allclose(
        forecast.quantiles[..., 2] / base.quantiles[..., 2], forecast.mean / base.mean, 1e-5
    )


def test_when_neighbours_foretell_nothing_then_the_forecast_is_exactly_the_baselines(tmp_path):
    for found, expected in zip(*corrected(tmp_path, follows=False), strict=True):
        np.testing.assert_array_equal(found, expected)


def test_when_there_are_no_maps_then_no_series_is_served_and_nothing_is_published(tmp_path):
    chain = Chain(tmp_path, [(np.nan, np.nan)], np.ones((1, 20)))
    shares = share(chain, [20])
    assert not forecast_series(chain, shares, 20)[2].any()
    shares.publish(chain.root / "details")
    assert not (chain.root / "details").exists()
