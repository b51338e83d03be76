"""Stored files that are damaged or deleted: a cache is made again, and a run gives a message."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from rayforecast import PublishRefused, StorageError, open_run
from rayforecast.api import prepare
from rayforecast.pipeline import commands, connection
from rayforecast.pipeline.scenario import scenario
from rayforecast.platform.runtime.progress import Progress
from rayforecast.platform.storage.folder import Folder
from rayforecast.platform.storage.scenarios import SUMMARY, replace_scenario
from tests.support.nights import END, Shop


@pytest.fixture
def shop(tmp_path):
    return Shop(tmp_path)


def flip(path, share=0.5):
    content = bytearray(path.read_bytes())
    content[int(share * len(content))] ^= 1
    path.write_bytes(content)


def means(published):
    return open_run(published.output, published.run_id).forecasts()["mean"].tolist()


@pytest.mark.parametrize("kind", ["json", "table", "arrays", "compressed"])
def test_when_any_byte_of_a_stored_file_changes_then_it_is_noticed_or_harmless(tmp_path, kind):
    folder = Folder(str(tmp_path))
    if kind == "json":
        folder.write_json("f", {"a": [1.25, "b"]}, sealed=True)
    elif kind == "table":
        folder.write_table("f", pa.table({"a": [1, 2]}), store_schema=False)
    else:
        folder.write_arrays("f", {"a": np.arange(3)}, compress=kind == "compressed")

    def value():
        read = {"json": folder.read_json, "table": folder.read_table}.get(kind, folder.read_arrays)
        return repr(read("f")["a"]).split("\n", 1)[-1]

    (path,), sound = tmp_path.iterdir(), value()
    content = path.read_bytes()
    for place in range(len(content)):
        for damaged in (
            content[:place],
            content[:place] + bytes([content[place] ^ 4]) + content[place + 1 :],
        ):
            path.write_bytes(damaged)
            try:
                assert value() == sound
            except StorageError as error:
                assert "damaged" in str(error)


def test_when_a_table_has_checksums_then_a_plain_reader_opens_it(tmp_path):
    Folder(str(tmp_path)).write_table("f", table := pa.table({"a": [1, 2]}))
    assert pq.read_table(tmp_path / "f").equals(table)


def test_when_any_file_of_the_cache_is_damaged_then_the_forecasts_are_those_of_a_cold_run(shop):
    cold, cache = means(shop.run()), Path(shop.output, "cache/pieces")
    for seed, pattern in enumerate(["*.rows", "index.json", "*.ids"], 1):
        flip(next(cache.glob(pattern)))
        assert means(shop.run(seed=seed)) == cold


def test_when_a_callers_table_is_damaged_in_the_cache_then_it_is_stored_again(shop):
    job = shop.job({"sales": shop.history})
    flip(path := Path(prepare(job).data.sales))
    prepare(job)
    assert pd.read_parquet(path).units.tolist() == shop.history.units.tolist()


@pytest.mark.parametrize("name", ["ingest.json", "ingest/00000.safetensors", "ingest/00000.parquet"])
def test_when_scratch_data_is_damaged_then_the_resumed_job_starts_again(shop, name):
    with pytest.raises(PublishRefused):
        shop.run(publish={"max_input_age_hours": 1e-9})
    refused = next(Path(shop.output, "runs").iterdir())
    flip(next(Path(shop.output, "work").glob(f"*/{name}")))
    assert means(shop.run()) == open_run(refused).forecasts()["mean"].tolist()


@pytest.mark.parametrize("name", ["models/ensemble.json", "forecasts/part-00000.parquet", "manifest.json"])
def test_when_the_latest_run_is_damaged_then_readers_are_told_and_run_makes_it_again(shop, name):
    first = shop.run()
    sound = means(first)
    flip(Path(shop.output, "runs", first.run_id, name), 0.1)
    with pytest.raises(StorageError, match="damaged"):
        shop.run(commands.predict) if name.startswith("models") else means(first)
    second = shop.run()
    assert (shop.latest, means(second)) == (second.run_id, sound)


def test_when_retention_runs_beside_predict_then_it_spares_the_models_until_that_ends(shop):
    trained = shop.run()

    def beside(*arguments):
        shop.run(seed=2, publish={"keep_runs": 1})
        return connection.inline(*arguments)

    assert means(shop.run(commands.predict, connect=beside)) == means(trained)
    shop.run(seed=3)
    for level in (0.1, 0.5):
        last = shop.run(commands.predict, publish={"keep_runs": 1}, seed=3, quantiles=[level])
    kept = {path.name for path in Path(shop.output, "runs").iterdir()}
    assert kept == {last.run_id, last.manifest["models_from"]}


def test_when_a_scenario_meets_a_damaged_run_then_the_earlier_one_is_kept(shop):
    days = pd.DataFrame({"date": pd.date_range(end=END + pd.Timedelta(days=7), periods=80), "promo": 0})
    days.to_csv(plan := shop.folder / "plan.csv", index=False)
    days.tail(1).assign(promo=1).to_csv(changes := shop.folder / "changes.csv", index=False)
    data = {"tables": [str(plan)], "known": ["promo"]}
    run = Path(shop.output, "runs", shop.run(data=data).run_id)
    for _ in range(2):
        folder, _ = scenario(shop.job(data), str(changes), "b", Progress(silent=True))
    earlier = folder.read_bytes(SUMMARY), folder.read_bytes("forecasts/part-00000.parquet")
    for name in ("forecasts/part-00000.parquet", "inputs/inputs.json", "inputs/shards/00000.safetensors.zst"):
        shutil.copy(run / name, shop.folder / "sound")
        for damage in (flip, Path.unlink):
            damage(run / name)
            with pytest.raises(StorageError, match="missing or damaged"):
                scenario(shop.job(data), str(changes), "b", Progress(silent=True))
        shutil.copy(shop.folder / "sound", run / name)
    assert earlier == (folder.read_bytes(SUMMARY), folder.read_bytes("forecasts/part-00000.parquet"))


def test_when_a_scenario_is_replaced_then_no_file_of_the_old_one_stays(any_folder):
    old, new = any_folder / "old", any_folder / "new"
    for folder, names in ((old, "ab"), (new, "a")):
        for name in (
            SUMMARY,
            *(f"forecasts/{name}" for name in names),
            *(f"aggregates/{name}/part" for name in names),
        ):
            folder.write_bytes(name, folder.uri.encode())
    replace_scenario(old, new)
    assert (old / "forecasts").names() == ["a"]
    assert not old.exists("aggregates/b/part")
    assert old.read_bytes("aggregates/a/part") == new.uri.encode()
    assert old.read_bytes("forecasts/a") == old.read_bytes(SUMMARY) == new.uri.encode()
