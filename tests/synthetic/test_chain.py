import numpy as np
import pandas as pd
import pytest

from rayforecast.api import load
from rayforecast.data.ingest.stage import ingest
from rayforecast.errors import JobError
from rayforecast.platform.runtime.workers import InlineWorkers
from rayforecast.platform.storage.folder import Folder
from rayforecast.synthetic import chain
from rayforecast.synthetic.chain import generate


def contents(folder):
    return {path.relative_to(folder): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return generate(tmp_path_factory.mktemp("chain"), stores=4, items=200, days=240).parent


@pytest.fixture(scope="module")
def units(folder):
    """Dates by items, summed over the stores."""
    return pd.read_parquet(folder / "sales").groupby(["date", "item"]).units.sum().unstack(fill_value=0)


@pytest.mark.parametrize("size", [(1, 1, 1), (9, 23, 40)])
def test_when_a_chain_is_written_in_many_files_then_its_job_ingests_every_series(tmp_path, monkeypatch, size):
    monkeypatch.setattr(chain, "CHUNK_VALUES", 1000)
    monkeypatch.setattr(chain, "FILE_ROWS", 2000)
    stores, items, days = size
    job = load(generate(tmp_path, *size, horizon=7))
    dataset = ingest(job, Folder(str(tmp_path / "shards")), InlineWorkers())
    sales = pd.read_parquet(tmp_path / "sales")
    assert (dataset.series, dataset.timeline.length) == (stores * items, days)
    assert (sum(dataset.period_sales), dataset.counts["masked_gaps"]) == (sales.units.sum(), 0)
    assert not sales.duplicated(["store", "item", "date"]).any()
    assert (len(list((tmp_path / "sales").iterdir())) > 1) == (items > 1)


def test_when_a_chain_is_written_then_it_has_slow_sellers_launches_and_delistings(units):
    steady = (units > 0).mean(axis=0)
    assert steady.min() < 0.4 < 0.99 < steady.max()
    assert ((units[:30].sum() == 0) & (units[-30:].mean() > 5)).any()
    assert ((units[:30].mean() > 5) & (units[-30:].sum() == 0)).any()


def test_when_an_item_is_promoted_then_it_is_cheaper_and_sells_more(folder, units):
    rows = pd.read_parquet(folder / "prices").join(
        (units / units.mean()).stack().rename("x"), ["date", "item"]
    )
    rows["price"] /= rows.groupby("item").price.transform("mean")
    means = rows.groupby("promo")[["price", "x"]].mean()
    assert means.price[True] < 0.85 * means.price[False]
    assert means.x[True] > 1.4 * means.x[False]


def test_when_cases_rise_or_a_holiday_comes_then_sales_follow(folder, units):
    by_category = units.T.groupby(pd.read_parquet(folder / "items").set_index("item").category).sum().T
    cases = pd.read_parquet(folder / "epidemic.parquet").groupby("date").new_cases.sum()
    assert by_category.household.corr(cases.shift(3)) > 0.5
    holiday = pd.read_parquet(folder / "calendar.parquet").set_index("date").holiday[units.index]
    assert by_category.drinks[holiday].mean() > 1.3 * by_category.drinks[~holiday].mean()


def test_when_items_are_of_one_family_then_they_move_together_more_than_others_of_the_category(units):
    steady = units.loc[:, (units > 0).all()]
    alike = np.corrcoef(np.log(steady.rolling(14).median().dropna()).T)
    family = np.array([int(name[1:]) - 1 for name in steady]) // 5
    apart = family[:, None] - family
    same = (apart == 0) & ~np.eye(len(family), dtype=bool)
    assert alike[same].mean() > alike[(apart != 0) & (apart % 4 == 0)].mean() + 0.15


def test_when_the_seed_is_the_same_then_so_are_the_files(tmp_path):
    a, b, c = (
        contents(generate(tmp_path / n, 2, 5, 20, seed).parent)
        for n, seed in zip("abc", (1, 1, 2), strict=True)
    )
    sales = next(name for name in a if name.parent.name == "sales")
    assert a == b
    assert a[sales] != c[sales]


def test_when_asked_again_then_the_same_chain_is_untouched_and_a_smaller_one_replaces_it(
    tmp_path, monkeypatch
):
    monkeypatch.setattr(chain, "CHUNK_VALUES", 100)
    monkeypatch.setattr(chain, "FILE_ROWS", 50)
    written = generate(tmp_path, 3, 10, 20).stat().st_mtime_ns
    assert generate(tmp_path, 3, 10, 20).stat().st_mtime_ns == written
    generate(tmp_path, 1, 2, 20)
    assert len(pd.read_parquet(tmp_path / "sales").groupby(["store", "item"])) == 2


@pytest.mark.parametrize("earlier_chain", [False, True])
@pytest.mark.parametrize("name", ["job.yaml", "sales/mine.csv"])
def test_when_a_users_file_is_in_the_way_then_nothing_is_touched(tmp_path, name, earlier_chain):
    if earlier_chain:
        generate(tmp_path, 1, 2, 10)
    (tmp_path / name).parent.mkdir(exist_ok=True)
    (tmp_path / name).write_text("mine")
    before = contents(tmp_path)
    with pytest.raises(JobError, match="would overwrite"):
        generate(tmp_path, 2, 2, 10)
    assert contents(tmp_path) == before


@pytest.mark.parametrize("change", [{"stores": 0}, {"days": 10**6}, {"seed": -1}, {"horizon": 0}])
def test_when_a_size_is_out_of_range_then_it_is_named_and_nothing_is_written(tmp_path, change):
    with pytest.raises(JobError, match=next(iter(change))):
        generate(tmp_path, **{"stores": 1, "items": 1, "days": 5} | change)
    assert not contents(tmp_path)


def test_when_the_folder_is_on_s3_then_its_job_loads_and_ingests_from_there(s3, tmp_path):
    folder = s3.folder()
    job = load(generate(folder.uri, 2, 5, 20))
    assert job.output == f"{folder.uri}/forecasts"
    assert ingest(job, Folder(str(tmp_path)), InlineWorkers()).series == 10
    with pytest.raises(JobError, match="no job file"):
        load(f"{folder.uri}/absent.yaml")
