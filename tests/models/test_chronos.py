"""How `chronos` is found, fed, recorded and left out. The weights are random: accuracy is not tested."""

import json
import shutil

import numpy as np
import pytest
from scipy import stats

from rayforecast.errors import JobError
from rayforecast.models import registry
from rayforecast.models.chronos.model import Chronos, from_quantiles
from rayforecast.models.options import Pretrained
from rayforecast.pipeline import commands, selection
from rayforecast.platform.storage import pretrained
from tests.support.runs import publish, sales_table

pytestmark = pytest.mark.slow

ITEMS = ["a", "b"]


@pytest.fixture(scope="module")
def tiny(tmp_path_factory):
    """The folder of a Chronos-2 with one narrow layer."""
    import torch
    from chronos import chronos2

    torch.manual_seed(0)
    patches = dict.fromkeys(["input_patch_size", "input_patch_stride", "output_patch_size"], 16)
    own = patches | {
        "context_length": 64,
        "use_reg_token": True,
        "quantiles": [level / 10 for level in range(1, 10)],
    }
    config = chronos2.Chronos2CoreConfig(d_model=16, d_kv=8, d_ff=16, num_layers=1, num_heads=2)
    config.chronos_config, config.initializer_factor = own, 1.0
    folder = tmp_path_factory.mktemp("chronos")
    chronos2.Chronos2Model(config).save_pretrained(folder)
    return folder


def named(folder):
    return {
        "models": ["chronos"],
        "model_options": {"chronos": {"model": str(folder)}},
        "reconcile": "bottom_up",
    }


@pytest.fixture
def small_auto(monkeypatch):
    monkeypatch.setattr(selection, "expand", lambda *_: ["chronos", registry.FALLBACK])


def test_when_the_distribution_is_skewed_then_the_mean_is_not_the_median():
    given, skewed = [0.01, *np.arange(1, 20) / 20, 0.99], stats.gamma(0.8, scale=10)
    mean, quantiles = from_quantiles(skewed.ppf(given)[None, None], given, (0.001, 0.5, 0.825))
    assert mean.item() == pytest.approx(skewed.mean(), rel=0.03)
    assert quantiles[0, 0] == pytest.approx(skewed.ppf([0.01, 0.5, 0.825]), rel=0.01)


@pytest.mark.parametrize("values", [(0.0, 1.0), ("no", "yes")])
def test_when_a_known_column_changes_ahead_then_so_does_that_series_forecast_alone(tiny, tmp_path, values):
    def means(ahead):
        sales = sales_table(ITEMS, stores=[1], periods=47)
        day = sales.groupby("item").cumcount()
        promoted = (day % 5 == 0) & (day < 40) | (day >= 40) & (sales.item == "a") & ahead
        units = (sales.units + 20 * promoted).where(day < 40)
        sales = sales.assign(promo=np.where(promoted, values[1], values[0]), units=units)
        run = publish(sales, tmp_path / str(ahead), {"known": ["promo"]}, **named(tiny))
        return run.forecasts().groupby("item")["mean"].sum()

    plain, promoted = means(False), means(True)
    assert promoted["b"] == pytest.approx(plain["b"], rel=1e-5)
    assert promoted["a"] != pytest.approx(plain["a"], rel=1e-4)


def test_when_the_weights_change_after_a_run_then_predict_refuses_them(tiny, tmp_path):
    folder = shutil.copytree(tiny, tmp_path / "weights")
    publish(sales_table(ITEMS), tmp_path, **named(folder))
    stored = json.loads(next(tmp_path.rglob("ensemble.json")).read_text())
    revision = stored["configs"]["chronos"]["options"]["revision"]
    assert len(revision) == 64
    with (folder / "model.safetensors").open("ab") as file:
        file.write(b"more")
    with pytest.raises(JobError, match=f"chronos needs revision {revision}"):
        publish(sales_table(ITEMS), tmp_path, command=commands.predict, **named(folder))


def test_when_a_name_is_cached_then_its_commit_is_the_revision_and_no_network_is_needed(
    tiny, tmp_path, monkeypatch
):
    commit, repository = "a" * 40, tmp_path / "models--maker--tiny"
    folder = shutil.copytree(tiny, repository / "snapshots" / commit)
    (repository / "refs").mkdir()
    (repository / "refs" / "main").write_text(commit)
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_CACHE", str(tmp_path))
    for revision in (None, commit):
        found = pretrained.locate("chronos", Pretrained("maker/tiny", revision, "chronos"))
        assert found == (str(folder), commit)


def test_when_it_is_there_and_cheap_then_auto_weighs_it(tiny, tmp_path, small_auto):
    run = publish(sales_table(ITEMS), tmp_path, **named(tiny) | {"models": ["auto"]})
    assert "chronos" in set(run.scores().model)


@pytest.mark.parametrize(
    ("fault", "message"),
    [("extra", "needs the extra"), ("network", "could not be fetched"), ("files", "could not be loaded")],
)
def test_when_it_cannot_be_had_then_auto_says_so_and_a_job_that_names_it_fails(
    tmp_path, monkeypatch, small_auto, fault, message
):
    settings = {}
    if fault == "extra":
        monkeypatch.setattr(pretrained, "find_spec", lambda _: None)
    if fault == "files":
        for name in ("config.json", "model.safetensors"):
            (tmp_path / name).write_text("{}")
        settings = {"model_options": named(tmp_path)["model_options"]}
    models = publish(sales_table(ITEMS), tmp_path / "auto", models=["auto"], **settings).manifest["models"]
    assert models["published"] == "ets" and message in models["skipped"]["chronos"]
    with pytest.raises(JobError, match=message):
        publish(sales_table(ITEMS), tmp_path / "named", models=["chronos"], **settings)


def test_when_it_would_exceed_the_budget_then_auto_leaves_it_out_unless_there_are_gpus(
    tmp_path, monkeypatch, small_auto
):
    monkeypatch.setattr("rayforecast.models.chronos.options.TOKEN_SECONDS", 20)
    monkeypatch.setattr(pretrained, "find_spec", lambda _: None)
    for gpu, message in ((False, "longer than auto allows"), (True, "needs the extra")):
        run = publish(sales_table(ITEMS), tmp_path / str(gpu), models=["auto"], cluster={"gpu": gpu})
        assert message in run.manifest["models"]["skipped"]["chronos"]


def test_when_all_series_would_cost_too_much_then_auto_gives_it_the_best_sellers(tiny, tmp_path, monkeypatch):
    monkeypatch.setattr("rayforecast.models.chronos.options.TOKEN_SECONDS", 0.15)
    sales = sales_table([f"i{n}" for n in range(200)], stores=[1], periods=40)
    sales["units"] *= 1 + sales.item.str[1:].astype(int)
    settings = named(tiny) | {"models": ["auto"], "backtest": {"origins": 1}}
    alone = publish(sales, tmp_path / "ets", **settings | {"models": ["ets"], "model_options": {}})
    monkeypatch.setattr(selection, "expand", lambda *_: ["chronos", registry.FALLBACK])
    run = publish(sales, tmp_path / "auto", **settings)
    stored = json.loads(next((tmp_path / "auto").rglob("ensemble.json")).read_text())
    options = stored["configs"]["chronos"]["options"]
    assert 0.1 < options["share"] < 0.2
    means = [each.forecasts().groupby("item")["mean"].sum() for each in (run, alone)]
    moved = means[0].index[~np.isclose(*means, rtol=1e-5)]
    sold = sales.groupby("item").units.sum()
    assert set(moved) == set(sold.nlargest(int(np.ceil(200 * options["share"]))).index)


def test_when_it_is_a_member_then_it_shares_in_the_levels_and_a_backtest_shows_it_no_future(
    tiny, tmp_path, monkeypatch
):
    seen, predict = [], Chronos.predict

    def watched(self, linked):
        seen.append((linked.panel.sales.shape, round(float(linked.panel.sales.mean()), -1)))
        return predict(self, linked)

    monkeypatch.setattr(Chronos, "predict", watched)
    sales = sales_table(ITEMS).assign(units=50)
    settings = named(tiny) | {"reconcile": "direct", "aggregates": [["store"]], "backtest": {"origins": 1}}
    publish(sales, tmp_path, **settings)
    assert sorted(seen) == [((nodes, end), 200 / nodes) for nodes in (1, 2, 4) for end in (63, 70)]
