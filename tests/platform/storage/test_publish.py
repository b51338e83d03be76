import threading
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, date, datetime

import pyarrow as pa
import pytest

from rayforecast.errors import JobError, PublishRefused, StorageError
from rayforecast.outputs.publishing.latest import apply_retention, publish, rollback, verify_rows
from rayforecast.platform.storage.runs import FORMAT_VERSION, LATEST, MANIFEST, Output, new_run_id
from rayforecast.platform.storage.swap import swap


@pytest.fixture
def output(any_folder):
    return Output(any_folder.uri)


def finished_run(output, day, **changes):
    cutoff = date(2024, 1, day)
    run = new_run_id(cutoff)
    manifest = {
        "format_version": FORMAT_VERSION,
        "run": run,
        "created": datetime.now(UTC).isoformat(),
        "cutoff": cutoff.isoformat(),
        "models_from": run,
        "refused": [],
    }
    output.run_folder(run).write_bytes("forecasts/part-00000.parquet", b"rows")
    output.run_folder(run).write_json(MANIFEST, manifest | changes)
    return run


def published_run(output, day, **changes):
    run = finished_run(output, day, **changes)
    publish(output, run)
    return run


def statuses(output):
    return [run["status"] for run in output.runs()]


def test_when_a_run_is_published_then_the_pointer_names_it(output):
    assert output.latest() is None
    run = published_run(output, 1)
    assert output.root.read_json(LATEST) == {"run": run, "path": f"runs/{run}"}


def test_when_the_cutoff_is_older_then_it_is_a_backfill_and_when_equal_a_replacement(output):
    first = published_run(output, 5)
    assert not publish(output, finished_run(output, 4))
    assert output.latest() == first
    assert publish(output, finished_run(output, 5))
    assert statuses(output) == ["published", "backfill", "latest"]


def test_when_many_writers_swap_at_once_then_no_update_is_lost(any_folder):
    def append(letter):
        return swap(any_folder, "file", lambda present: (present or b"") + letter.encode())

    with ThreadPoolExecutor(4) as pool:
        assert all(pool.map(append, "abcdefgh"))
    assert bytes(sorted(any_folder.read_bytes("file"))) == b"abcdefgh"


@pytest.mark.parametrize("before", [None, b"old"])
def test_when_a_rival_writes_between_read_and_put_then_s3_refuses_and_it_is_decided_again(s3, before):
    folder, seen = s3.folder(), []
    if before:
        folder.write_bytes("file", before)

    def decide(present):
        seen.append(present)
        if len(seen) == 1:
            folder.write_bytes("file", b"rival")
        return (present or b"") + b", mine"

    assert swap(folder, "file", decide)
    assert seen == [before, b"rival"]
    assert folder.read_bytes("file") == b"rival, mine"


@pytest.mark.parametrize("slow", ["older", "newer"])
def test_when_two_runs_race_then_the_newer_cutoff_wins_in_either_order(output, slow):
    published_run(output, 1)
    runs = {"older": finished_run(output, 2), "newer": finished_run(output, 3)}
    rival = threading.Thread(target=publish, args=(output, runs["newer" if slow == "older" else "older"]))

    class Overtaken(Output):
        """Lets the rival publish after the pointer has been read. A lock makes the rival wait instead."""

        def is_complete(self, run_id):
            if rival.ident is None:
                rival.start()
                rival.join(None if self.root.on_s3 else 0.5)
            return super().is_complete(run_id)

    publish(Overtaken(output.uri), runs[slow])
    rival.join()
    assert output.latest() == runs["newer"]


def test_when_a_run_is_refused_or_unfinished_then_it_never_becomes_the_latest(output):
    good, refused = published_run(output, 1), finished_run(output, 2, refused=["Too low."])
    output.run_folder("unfinished").write_bytes("forecasts/part-00000.parquet", b"rows")
    with pytest.raises(PublishRefused, match="Too low"):
        publish(output, refused)
    for action, run in [(rollback, refused), (publish, "unfinished"), (rollback, "unfinished")]:
        with pytest.raises(JobError, match=run):
            action(output, run)
    with pytest.raises(JobError, match="not a run id"):
        rollback(output, "../elsewhere")
    assert output.latest() == good
    assert statuses(output) == ["latest", "refused"]


def test_when_rolling_back_then_backfills_and_refused_runs_are_passed_over(output):
    first, second = published_run(output, 2), published_run(output, 3)
    published_run(output, 1)
    finished_run(output, 4, refused=["Too low."])
    last = published_run(output, 5)
    assert [rollback(output), rollback(output)] == [second, first]
    with pytest.raises(JobError, match="no run that was published before"):
        rollback(output)
    assert rollback(output, last) == output.latest() == last


def test_when_the_pointer_is_damaged_then_the_error_names_a_remedy_that_works(output):
    run = published_run(output, 1)
    output.root.write_bytes(LATEST, b'{"run": ')
    with pytest.raises(StorageError, match="rollback"):
        output.latest()
    rollback(output, run)
    assert output.latest() == run


def test_when_old_runs_are_deleted_then_models_in_use_and_unfinished_runs_stay(output):
    unused, trained = published_run(output, 1), published_run(output, 2)
    nights = [published_run(output, day, models_from=trained) for day in (3, 4, 5)]
    output.run_folder("unfinished").write_bytes("file", b"")
    assert apply_retention(output, None) == []
    assert apply_retention(output, 2) == [unused, nights[0]]
    assert [run["run"] for run in output.runs()] == [trained, *nights[1:]]
    assert not output.run_folder(unused).exists("forecasts/part-00000.parquet")
    assert output.run_folder("unfinished").exists("file")


def test_when_the_latest_is_an_old_run_then_retention_keeps_it_and_its_models(output):
    trained = published_run(output, 1)
    night = published_run(output, 2, models_from=trained)
    middle, _ = published_run(output, 3), published_run(output, 4)
    finished_run(output, 5, refused=["Too low."])
    rollback(output, night)
    assert apply_retention(output, 1) == [middle]


def test_when_a_run_has_a_newer_format_then_it_is_refused_and_not_replaced(output):
    run = published_run(output, 1)
    output.run_folder(run).write_json(MANIFEST, {"format_version": FORMAT_VERSION + 1})
    for action in (lambda: output.manifest(run), output.runs, lambda: published_run(output, 2)):
        with pytest.raises(JobError, match="Upgrade rayforecast"):
            action()
    assert output.latest() == run


def test_when_rows_are_missing_or_a_file_is_cut_short_then_verifying_fails(any_folder):
    for name in ("a.parquet", "b.parquet"):
        any_folder.write_table(name, pa.table({"mean": [1.0, 2.0, 3.0]}))
    verify_rows(any_folder, 6)
    with pytest.raises(StorageError, match="6 rows where 7 were expected"):
        verify_rows(any_folder, 7)
    any_folder.write_bytes("b.parquet", any_folder.read_bytes("b.parquet")[:-9])
    with pytest.raises(StorageError, match=r"b\.parquet is not a whole Parquet file"):
        verify_rows(any_folder, 6)
