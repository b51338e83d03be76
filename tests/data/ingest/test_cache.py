"""A night reads only the files that changed, and gives what a cold ingest gives."""

from datetime import date
from pathlib import Path

import pytest

from rayforecast.data.ingest.stage import ingest
from rayforecast.data.readers.access import FileAddress
from rayforecast.platform.runtime.workers import InlineWorkers
from rayforecast.platform.storage.folder import Folder


class Nights:
    def __init__(self, shop, chain, monkeypatch):
        rows = chain.pop("sales")
        rows = rows[rows.date >= "2024-03-01"]
        self.shop, self.job = (
            shop,
            shop.job([part for _, part in rows.groupby(rows.date.dt.day // 3)], **chain),
        )
        self.sales, self.cache = Path(self.job.data.sales), shop.folder()
        self.opened, read = set(), FileAddress.read
        monkeypatch.setattr(
            FileAddress, "read", lambda file, how: self.opened.add(Path(file.file).stem) or read(file, how)
        )

    def result(self, cache=True, workers=None):
        folder = self.shop.folder()
        self.opened.clear()
        kept = Folder(str(self.cache)) if cache else None
        dataset = ingest(self.job, Folder(str(folder)), workers or InlineWorkers(), cache=kept)
        return dataset.model_dump(exclude={"folder"}), {p.name: p.read_bytes() for p in folder.iterdir()}

    def check(self):
        """The files that were opened, once the result has proved equal to a cold one."""
        cold = self.result(cache=False)
        assert self.result() == cold
        return self.opened


@pytest.fixture
def nights(shop, chain, monkeypatch, small_shards):
    monkeypatch.setattr("rayforecast.data.ingest.staging.cache.GRACE_SECONDS", -1)
    return Nights(shop, chain | {"cutoff": "2024-05-20", "overlap": "sum"}, monkeypatch)


def test_only_new_and_changed_files_are_read(nights):
    assert {"part0", "part9", "prices", "items"} <= nights.check()
    assert not nights.check()
    (nights.sales / "part11.parquet").write_bytes((nights.sales / "part3.parquet").read_bytes())
    assert nights.check() == {"part11"}
    (nights.sales / "part4.parquet").write_bytes((nights.sales / "part5.parquet").read_bytes())
    (nights.sales / "part6.parquet").unlink()
    assert nights.check() == {"part4"}


def test_a_change_to_the_job_is_noticed(nights):
    nights.check()
    nights.job = nights.job.model_copy(update={"cutoff": date(2024, 5, 10)})
    assert "prices" not in nights.check()
    merged = nights.job.data.model_copy(update={"merge_similar_keys": True, "frequency": "week"})
    nights.job = nights.job.model_copy(update={"data": merged})
    assert "prices" in nights.check()
    assert not nights.check()


def test_the_cache_holds_two_runs_at_most(nights):
    sizes = []
    for _ in range(4):
        for path in nights.sales.iterdir():
            path.write_bytes(path.read_bytes())
        nights.result()
        sizes.append(len(list(nights.cache.iterdir())))
    assert sizes[0] < sizes[1] == sizes[2] == sizes[3] < 2 * sizes[0]


@pytest.mark.slow
@pytest.mark.parametrize("pattern", ["index.json", "*.rows", "*.ids"])
@pytest.mark.parametrize("content", [None, b"[1"])
def test_a_damaged_cache_costs_only_time(nights, pattern, content):
    nights.result()
    for path in nights.cache.glob(pattern):
        path.unlink() if content is None else path.write_bytes(content)
    assert "part0" in nights.check()


@pytest.mark.parametrize("stage", ["Merging small files", "Routing rows"])
def test_the_cache_may_be_deleted_during_a_run(nights, stage):
    class Deleting(InlineWorkers):
        def tasks(self, label, work, items):
            if label == stage:
                Folder(str(nights.cache)).remove()
            return super().tasks(label, work, items)

    assert nights.result(workers=Deleting()) == nights.result(cache=False)


def test_bundles_change_nothing(nights, monkeypatch):
    bundled = nights.result(cache=False)
    monkeypatch.setattr("rayforecast.data.ingest.staging.bundles.FEWEST_PIECES", 99)
    assert nights.result(cache=False) == bundled


def test_a_file_for_each_series_is_matched_with_the_others(shop, chain, monkeypatch, small_shards):
    whole, rows = shop.ingest(**chain), chain.pop("sales")
    monkeypatch.setattr("rayforecast.data.ingest.staging.bundles.BUNDLE_ROWS", 1)
    assert (
        shop.ingest([part for _, part in rows.groupby(["store", "item"])], **chain).files() == whole.files()
    )
