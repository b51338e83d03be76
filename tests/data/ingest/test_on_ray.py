import pytest

from rayforecast.data.ingest.stage import ingest
from rayforecast.platform.storage.folder import Folder


@pytest.mark.ray
def test_when_ingest_runs_on_ray_then_its_shards_are_those_built_inline(shop, chain, ray_workers):
    folder = Folder(str(shop.folder()))
    dataset, inline = ingest(shop.job(**chain), folder, ray_workers), shop.ingest(**chain)
    assert {name: folder.read_bytes(name) for name in folder.names()} == inline.files()
    assert dataset.counts == inline.counts
