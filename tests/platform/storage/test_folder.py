import threading

import numpy as np
import pyarrow as pa
import pytest

from rayforecast.errors import StorageError
from rayforecast.platform.storage import retries
from rayforecast.platform.storage.folder import Folder
from rayforecast.platform.storage.swap import swap
from tests.support.disk import small_disk


def test_when_files_are_written_then_they_read_back_the_same(any_folder):
    table, array = pa.table({"item": ["007", "é"]}), np.arange(6.0).reshape(2, 3).T
    inner = any_folder / "a b#?%20é"
    inner.write_table("table.parquet", table)
    inner.write_arrays("arrays.safetensors", {"array": array})
    inner.write_json("notes.json.gz", {"name": "é"})
    assert inner.read_table("table.parquet") == table
    np.testing.assert_array_equal(inner.read_arrays("arrays.safetensors")["array"], array)
    assert inner.read_json("notes.json.gz") == {"name": "é"}
    assert any_folder.names() == ["a b#?%20é"]
    assert inner.names() == ["arrays.safetensors", "notes.json.gz", "table.parquet"]


def test_when_nothing_is_there_then_only_reading_is_an_error(any_folder):
    assert any_folder.names() == []
    assert not any_folder.exists("file")
    any_folder.remove_file("file")
    any_folder.remove()
    with pytest.raises(FileNotFoundError):
        any_folder.read_bytes("file")


def test_when_a_folder_is_removed_then_one_whose_name_begins_alike_stays(any_folder):
    for name in ("run/deep/file", "run2/file"):
        any_folder.write_bytes(name, b"x")
    (any_folder / "run").remove()
    assert not any_folder.exists("run/deep/file")
    assert any_folder.exists("run2/file")


def test_when_the_disk_fills_during_a_write_then_the_old_file_is_whole_and_no_draft_stays(tmp_path):
    with small_disk(tmp_path / "disk", 1) as disk:
        folder = Folder(str(disk))
        folder.write_bytes("file", b"old")
        with pytest.raises(StorageError, match="the disk is full"):
            folder.write_bytes("file", bytes(2 << 20))
        assert [(path.name, path.read_bytes()) for path in disk.iterdir()] == [("file", b"old")]


ACTIONS = {
    "write": lambda folder: folder.write_bytes("file", b"new"),
    "swap": lambda folder: swap(folder, "file", lambda _: b"new"),
}


@pytest.mark.slow
@pytest.mark.parametrize("action", ACTIONS)
def test_when_s3_comes_back_in_time_then_the_outage_is_not_noticed(s3, action):
    folder = s3.folder()
    s3.stop()
    comeback = threading.Timer(1, s3.start)
    comeback.start()
    try:
        ACTIONS[action](folder)
    finally:
        comeback.join()
    assert folder.read_bytes("file") == b"new"


def test_when_s3_stays_away_then_retries_end_and_nothing_is_taken_for_missing(s3, monkeypatch):
    monkeypatch.setattr(retries, "PATIENCE_SECONDS", 0.2)
    folder = s3.folder()
    with s3.away():
        for action in (*ACTIONS.values(), Folder.names, Folder.exists, lambda it: it.read_bytes("file")):
            with pytest.raises(StorageError, match="S3 kept failing"):
                action(folder)


@pytest.mark.parametrize("action", ACTIONS)
def test_when_the_bucket_is_missing_then_the_error_says_so(s3, action):
    with pytest.raises(StorageError, match="the bucket does not exist"):
        ACTIONS[action](Folder("s3://no-such-bucket/forecasts"))


def test_when_the_key_is_wrong_then_access_is_denied_and_the_key_is_not_shown(s3, monkeypatch):
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "mistyped-secret")
    with pytest.raises(StorageError, match="access is denied") as caught:
        ACTIONS["swap"](s3.folder())
    assert "mistyped-secret" not in str(caught.value)
