"""A night that takes up a run's estimates, beside one that learns all anew."""

import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from rayforecast.effects.chain import EffectChain
from rayforecast.forecasting.estimate_store import FOLDER, EstimateStore
from rayforecast.job.data import DataSpec
from rayforecast.panel.linked import LinkedPanel
from rayforecast.panel.panel import Covariate, Panel
from rayforecast.panel.timeline import Timeline
from rayforecast.pipeline import commands
from rayforecast.platform.runtime.workers import InlineWorkers
from rayforecast.platform.storage.folder import Folder
from tests.support.runs import publish, sales_table

SPEC = DataSpec(sales="s", date="date", keys=["item"], target="units", known=["promo", "event"])
DATES = pd.date_range("2022-01-01", "2024-12-31")
COUNT, HORIZON, TONIGHT = 40, 14, len(DATES) - 14
TRAINED = TONIGHT - 20
EVE = DATES.strftime("%m-%d") == "12-23"


def chain():
    """Sales are four times the usual on 23 December, and twice on promotion. The last item is a week old."""
    random = np.random.default_rng(0)
    promo = (random.random((COUNT, len(DATES) // 4)) < 0.1).repeat(4, axis=1).astype(np.float32)
    sales = random.poisson(30 * (1 + promo) * (1 + 3 * EVE)).astype(np.float32)[:, :TONIGHT]
    sales[-1, :-7] = np.nan
    rows, event = np.arange(COUNT, dtype=np.int32), np.float32(DATES.strftime("%m-%d") == "05-01")[None]
    known = {"promo": Covariate(promo, rows), "event": Covariate(event, 0 * rows, ("none", "May Day"))}
    return Panel(
        Timeline("day", DATES[0].date(), TONIGHT, HORIZON), pa.table({"item": rows.astype(str)}), sales, known
    )


def store(folder, panel, filling):
    return EstimateStore(folder, ["item"], DATES[TRAINED - 1].date(), panel.timeline.cutoff, filling)


def ahead(panel, folder, kept=None, shard=0):
    linked = replace(LinkedPanel.alone(panel), shard=shard)
    return EffectChain(SPEC, folder, kept=kept).fit(linked).remove(linked).linked.removed["calendar"]


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    """The folder of estimates from two shards, and the first shard's multipliers."""
    root, past = Folder(str(tmp_path_factory.mktemp("run"))), chain().until(TRAINED)
    filling = store(root / "work", past, True)
    found = [ahead(past.take(rows), root, filling, n) for n, rows in enumerate(np.split(np.arange(39), [20]))]
    filling.publish(root, range(2), InlineWorkers())
    return root / FOLDER, found[0]


def taken_up(panel, folder):
    return bool(store(folder, panel, False).open(LinkedPanel.alone(panel)).earlier)


def test_when_the_cutoff_is_that_of_the_run_then_the_effects_are_the_same(trained):
    past = chain().until(TRAINED).take(np.arange(20))
    assert taken_up(past, trained[0])
    np.testing.assert_array_equal(ahead(past, trained[0], store(trained[0], past, False)), trained[1])


def test_when_shards_have_moved_and_a_series_is_new_then_each_has_its_peak_on_the_right_day(trained):
    tonight = chain().take(np.arange(18, COUNT))
    assert taken_up(tonight, trained[0])
    found = ahead(tonight, trained[0], store(trained[0], tonight, False))
    np.testing.assert_allclose(found, np.tile(1 + 3 * EVE[TONIGHT:], (len(found), 1)), rtol=0.2)


@pytest.mark.parametrize(
    ("change", "still"),
    [("late file", True), ("old sales", False), ("old plan", False), ("old series", False)],
)
def test_when_settled_history_is_restated_then_the_shard_learns_anew(trained, change, still):
    panel = chain()
    if change == "late file":
        panel.sales[:, TRAINED - 3] *= 5
    elif change == "old sales":
        panel.sales[3, EVE[:TONIGHT]] = 0
    elif change == "old plan":
        panel.known["promo"].values[3, 200] += 1
    else:
        panel.sales[-1] = panel.sales[0]
    assert taken_up(panel, trained[0]) == still


def test_when_an_origin_is_before_the_run_then_its_estimates_are_not_used(trained):
    tonight = store(trained[0], chain(), False)
    served = [tonight.serves(LinkedPanel.alone(chain().until(x))) for x in (TRAINED - 1, TRAINED, TONIGHT)]
    assert served == [False, True, True]


def test_when_models_read_a_year_then_that_year_is_adjusted_as_the_whole_history_would_be(trained, tmp_path):
    """With a rush that came only last year, which is a one-off."""
    panel, rush = chain(), slice(TONIGHT - 360, TONIGHT - 353)
    panel.sales[5, rush] *= 2.5
    linked, kept = (
        LinkedPanel.alone(panel),
        replace(store(trained[0], panel, False), folder=Folder(str(tmp_path))),
    )
    whole, latest = (EffectChain(SPEC, kept.folder, kept=kept, read=x).fit(linked) for x in (None, 364))
    assert latest.fitted[-1].sales.shape[1] < TONIGHT / 2
    whole, latest = (each.remove(linked).linked for each in (whole, latest))
    assert latest.panel.sales[5, rush].sum() < 0.6 * panel.sales[5, rush].sum()
    weeks = [x.panel.sales[:, -364:].reshape(COUNT, 52, 7).sum(axis=2) for x in (latest, whole)]
    np.testing.assert_allclose(*weeks, rtol=0.06)
    np.testing.assert_allclose(latest.removed["calendar"], whole.removed["calendar"], rtol=0.02)
    np.testing.assert_allclose(latest.panel.lift[:, -378:], whole.panel.lift[:, -378:], rtol=1e-5)


def test_when_the_estimates_are_damaged_then_the_effects_are_learnt_anew(trained, tmp_path):
    shutil.copytree(trained[0].uri, tmp_path / FOLDER)
    (tmp_path / FOLDER / "00000.safetensors.zst").write_bytes(b"cut")
    folder, tonight = Folder(str(tmp_path / FOLDER)), chain()
    np.testing.assert_allclose(
        ahead(tonight, folder, store(folder, tonight, False)), ahead(tonight, folder), rtol=0.02
    )


@pytest.mark.slow
def test_when_a_job_is_large_then_its_nights_use_the_runs_estimates_with_or_without_the_cache(tmp_path):
    sales = sales_table(range(2100), periods=740)
    sales["units"] *= np.where(sales.date.dt.day == 15, 3, 1)
    settings = {"backtest": {"origins": 0}, "horizon": 14}
    run = publish(sales, tmp_path, cutoff="2026-01-05", **settings)
    warm = publish(sales, tmp_path, command=commands.predict, **settings)
    shutil.rmtree(tmp_path / "cache")
    cold = publish(sales, tmp_path, command=commands.predict, **settings)
    assert (warm.manifest["estimates_from"], cold.id == warm.id) == (run.id, False)
    assert not Path(warm.path, FOLDER).exists()
    assert warm.forecasts(arrow=True) == cold.forecasts(arrow=True)
    totals = warm.forecasts().groupby("date")["mean"].sum()
    assert totals["2026-01-15"] / totals.median() == pytest.approx(3, rel=0.05)
