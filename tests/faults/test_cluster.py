"""Whole jobs on two nodes and a real S3 server, while parts of them fail."""

import json
import re
import shlex
import time
from datetime import timedelta
from itertools import count
from pathlib import Path

import pandas as pd
import pytest

from rayforecast.api import load
from rayforecast.pipeline import commands
from rayforecast.pipeline.connection import inline
from rayforecast.platform.runtime.progress import Progress
from rayforecast.platform.storage.folder import Folder
from rayforecast.platform.storage.runs import Output
from rayforecast.synthetic.chain import generate
from tests.faults.driver import Driver, latest_files, latest_forecasts
from tests.faults.gate import Gate
from tests.support.disk import fill, small_disk
from tests.support.processes import wait_until

pytestmark = [pytest.mark.faults, pytest.mark.ray]

ROOT = Path(__file__).parents[2]
STORES, ITEMS, HORIZON = 4, 530, 7  # Just enough series for two shards.
STAGES = ["ingest", "relations", "train", "backtest", "forecast", "levels", "score", "write"]
CHECKPOINT = "/checkpoint.safetensors"
RANK = "ray::RayTrainWorker"
NAIVE = "models=[seasonal_naive]"


@pytest.fixture(scope="module")
def chain(s3):
    return s3.folder()


@pytest.fixture(scope="module")
def job(chain):
    settings = ["models=[transformer]", "train.steps=24", "backtest.origins=1"]
    return generate(chain.uri, STORES, ITEMS, 70, horizon=HORIZON, availability=False, overrides=settings)


@pytest.fixture(scope="module")
def sales(chain, job):
    folder = chain / "sales"
    return pd.concat(folder.read_table(name).to_pandas() for name in folder.names())


@pytest.fixture
def output(s3, job, sales):
    """An output that already holds an earlier night's run."""
    return with_previous_run(s3.folder(), job, sales)


def cutoff(sales, days_ago):
    return f"cutoff={pd.Timestamp(sales['date'].max()).date() - timedelta(days_ago)}"


def run_here(job, root, setting):
    loaded = load(job, [NAIVE, f"output={root.uri}", setting])
    return commands.run(loaded, Progress(silent=True), connect=inline)


def with_previous_run(root, job, sales):
    run_here(job, root, cutoff(sales, 2))
    return root


@pytest.fixture
def start(cluster, s3, job, tmp_path):
    """Starts the job on the cluster. It stops at the write that `hold` matches, until that is released."""
    drivers, numbers = [], count()

    def start(root, *settings, command="run", hold=None, after=0):
        gate = Gate(s3.endpoint)
        gate.hold(hold, after)
        options = [word for setting in (f"output={root.uri}", *settings) for word in ("--set", setting)]
        environment = cluster.environment() | {"AWS_ENDPOINT_URL": gate.endpoint}
        log_file = tmp_path / f"driver-{next(numbers)}.log"
        drivers.append(Driver(["rayforecast", command, job, *options], environment, log_file, gate, tmp_path))
        return drivers[-1]

    yield start
    for driver in drivers:
        driver.kill()
    cluster.restore_second()


def ranks(cluster):
    return [cluster.workers(node, RANK) for node in (cluster.head, cluster.second)]


@pytest.fixture(scope="module")
def submitted(cluster, job, tmp_path_factory):
    """The log of the README's `ray job submit` line, and the training workers seen on each node."""
    pattern = re.compile(r"^ray job submit .*forecast\.py s3://\S+$", re.MULTILINE)
    line = pattern.search((ROOT / "README.md").read_text())[0]
    assert line in (ROOT / "docs/guides/cluster.md").read_text()
    log_file = tmp_path_factory.mktemp("submit") / "submit.log"
    driver = Driver(
        [*shlex.split(line)[:-1], job], cluster.environment(cluster.dashboard), log_file, cwd=ROOT
    )
    try:
        seen = driver.reach(lambda: sum(map(len, now := ranks(cluster))) == 2 and now, "two ranks trained")
        return driver.finish(), seen
    finally:
        driver.kill()


@pytest.fixture(scope="module")
def undisturbed(submitted, chain):
    return latest_forecasts(chain / "forecasts")


def checkpoints(root):
    """How many checkpoints the latest run's training makes when nothing disturbs it."""
    return len(json.loads(latest_files(root)["models/training.json"])["transformer"])


def checkpoints_written(driver):
    return sum(path.endswith(CHECKPOINT) for path in driver.gate.written)


def test_when_the_job_is_submitted_then_it_goes_from_s3_to_s3_with_a_rank_on_each_node(
    submitted, undisturbed, chain, sales, s3
):
    log, seen = submitted
    assert [len(on_node) for on_node in seen] == [1, 1]
    days = [pd.Timestamp(sales["date"].max()).date() + timedelta(step + 1) for step in range(HORIZON)]
    series = set(zip(sales["store"], sales["item"], strict=True))
    assert list(undisturbed.index) == sorted((*keys, day) for keys in series for day in days)
    assert (undisturbed["model"] == "transformer").any()
    assert undisturbed.notna().all(axis=None)
    assert "test-secret-key" not in log
    assert not any(b"test-secret-key" in content for content in latest_files(chain / "forecasts").values())
    assert s3.files(chain / "forecasts/work") == []


def test_when_a_training_worker_is_killed_and_s3_is_away_for_ten_seconds_then_the_result_is_the_same(
    start, output, cluster, s3, undisturbed
):
    driver = start(output, hold=CHECKPOINT, after=5)
    driver.reach_gate()
    cluster.workers(cluster.second, RANK)[0].kill()
    driver.gate.release()
    driver.reach(lambda: "a worker was lost" in driver.log, "the loss was noticed")
    for pattern in (CHECKPOINT, r"/runs/.*\.parquet"):
        driver.gate.hold(pattern)
        driver.reach_gate()
        with s3.away():
            driver.gate.release()
            time.sleep(10)
    driver.finish()
    assert checkpoints_written(driver) < checkpoints(output) + 5
    pd.testing.assert_frame_equal(latest_forecasts(output), undisturbed)


def test_when_a_node_is_removed_during_forecasting_then_the_result_is_the_same(
    start, chain, cluster, undisturbed
):
    root = chain / "forecasts"
    trained = Output(root.uri).latest()
    driver = start(root, command="predict", hold=r"/forecast/\d+-\d+\.safetensors")
    driver.reach_gate(files=2)  # Each node has a shard in hand.
    cluster.remove_second()
    driver.gate.release()
    driver.finish()
    assert Output(root.uri).latest() != trained
    pd.testing.assert_frame_equal(latest_forecasts(root), undisturbed)


def test_when_the_driver_is_killed_in_each_stage_then_readers_see_the_previous_run_and_it_resumes(
    start, output, cluster, undisturbed
):
    previous, trained = latest_files(output), 0
    stops = {stage: rf"/work/\w+/{stage}[/.]" for stage in STAGES}
    stops |= {"train": CHECKPOINT, "write": r"/runs/.*/aggregates/"}
    stops |= {"manifest": r"/manifest\.json", "pointer": r"/latest\.json"}
    for place, (stage, pattern) in enumerate(stops.items()):
        driver = start(output, hold=pattern, after=5 if stage == "train" else 0)
        driver.reach_gate()
        driver.kill()
        wait_until(lambda: not any(ranks(cluster)), "the killed job's training workers to end")
        assert latest_files(output) == previous, stage
        # Each attempt finishes the stage that the one before was killed in, and touches none before that.
        # The files of a run that has no manifest have no checksums yet, so they are always written again.
        for finished in STAGES[:-1][: max(place - 1, 0)]:
            assert f"Stage {finished}: finished earlier" in driver.log, stage
            assert not [path for path in driver.gate.written if re.search(stops[finished], path)], stage
        trained += checkpoints_written(driver)
    last = start(output)
    last.finish()
    written = [path for path in last.gate.written if not path.endswith(("/", ".lock", ".uses"))]
    assert [path.rsplit("/", 1)[1] for path in written] == ["latest.json"]
    assert trained == checkpoints(output)
    assert len((output / "runs").names()) == 2
    pd.testing.assert_frame_equal(latest_forecasts(output), undisturbed)


def test_when_s3_stays_away_then_the_job_ends_with_a_clear_error_and_the_previous_run_is_whole(
    start, output, s3
):
    previous = latest_files(output)
    driver = start(output, NAIVE, "backtest.origins=0", hold=r"/runs/.*\.parquet")
    driver.reach_gate()
    with s3.away():
        driver.gate.release()
        assert "S3 kept failing" in driver.finish(status=1, seconds=300)
    assert latest_files(output) == previous


def test_when_the_disk_is_full_then_the_error_says_so_and_with_space_the_job_resumes(
    start, job, sales, tmp_path
):
    with small_disk(tmp_path / "disk", 64) as disk:
        root = with_previous_run(Folder(str(disk / "forecasts")), job, sales)
        previous = latest_files(root)
        driver = start(root, NAIVE)
        driver.reach(lambda: "Backtesting: started" in driver.log, "the backtest")
        ballast = fill(disk)
        assert "the disk is full" in driver.finish(status=1)
        assert latest_files(root) == previous
        ballast.unlink()
        assert "Stage ingest: finished earlier" in start(root, NAIVE).finish()
        assert latest_files(root) != previous


@pytest.mark.parametrize(("first", "second"), [("older", "newer"), ("newer", "older")])
def test_when_two_jobs_race_to_publish_then_the_newer_cutoff_wins(start, output, job, sales, first, second):
    cutoffs = {"older": cutoff(sales, 1), "newer": cutoff(sales, 0)}
    overtaken = start(output, NAIVE, "backtest.origins=0", cutoffs[second], hold=r"/latest\.json")
    overtaken.reach_gate()  # It has read the old pointer, and decided to replace it.
    assert run_here(job, output, cutoffs[first]).state == "latest"
    overtaken.gate.release()
    assert ("backfill" in overtaken.finish().lower()) == (second == "older")
    published = Output(output.uri)
    assert f"cutoff={published.manifest(published.latest())['cutoff']}" == cutoffs["newer"]
    assert len(published.runs()) == 3


def test_when_the_nodes_do_not_share_a_local_output_then_it_is_a_clear_error(start):
    # This path leads to another folder for the driver than for the workers.
    log = start(Folder("/proc/self/cwd/forecasts"), NAIVE).finish(status=2)
    assert "do not share" in log
