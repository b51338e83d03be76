"""`cluster.engine`: which commands start Ray."""

import subprocess
import sys

import pytest
import yaml

from rayforecast.job.operations import ClusterSpec
from rayforecast.pipeline.connection import is_small_night, uses_ray
from tests.support.nights import Shop


@pytest.mark.parametrize(
    ("settings", "small", "address", "expected"),
    [
        ({}, True, "", False),
        ({}, False, "", True),
        ({}, True, "127.0.0.1:6379", True),
        ({"gpu": True}, True, "", True),
        ({"engine": "ray"}, True, "", True),
        ({"engine": "local"}, False, "127.0.0.1:6379", False),
    ],
)
def test_when_a_command_is_small_and_has_no_cluster_then_only_auto_skips_ray(
    monkeypatch, settings, small, address, expected
):
    monkeypatch.setenv("RAY_ADDRESS", address)
    assert uses_ray(ClusterSpec(**settings), small) is expected


def test_when_the_series_are_many_or_the_files_have_grown_then_a_night_is_not_small():
    def before(series):
        counts = {"observed_periods": 1000 * series, "unknown_periods": 0, "forecast_rows": 28 * series}
        return {"counts": counts, "inputs": {"bytes": 100_000}}

    assert is_small_night(before(500), 110_000)
    assert not is_small_night(before(500), 5_000_000)
    assert not is_small_night(before(50_000), 100_000)


def test_when_a_small_job_is_checked_and_forecast_then_ray_is_not_even_imported(tmp_path):
    shop = Shop(tmp_path)
    trained = shop.run().run_id
    shop.deliver("tonight", 1)
    (tmp_path / "job.yaml").write_text(yaml.safe_dump(shop.job().model_dump(mode="json", exclude_unset=True)))
    code = (
        "import sys; from rayforecast.cli import main; "
        "sys.exit(main(['check', 'job.yaml']) or main(['predict', 'job.yaml']) or 'ray' in sys.modules)"
    )
    done = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert shop.latest != trained
