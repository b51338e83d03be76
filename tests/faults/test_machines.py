"""The documented submission, on a head and two workers that share nothing but a network and S3 over TLS."""

import os
import re
import shlex
from contextlib import suppress
from pathlib import Path
from urllib.request import ProxyHandler, Request, build_opener

import pytest

from rayforecast.platform.storage.runs import Output
from rayforecast.synthetic.chain import generate
from tests.faults.driver import Driver, latest_forecasts
from tests.support.machines import HOST, address_of, private_network
from tests.support.processes import wait_until
from tests.support.tls import self_signed

pytestmark = [pytest.mark.faults, pytest.mark.ray]

ROOT = Path(__file__).parents[2]
STORES, ITEMS, HORIZON = 2, 10, 7
SETTINGS = [
    "models=[transformer]",
    "train={steps: 96, patience: 1000}",
    "backtest.origins=1",
    "model_options.transformer={batch_size: 16, width: 16, layers: 1}",
]
RANK = "ray::RayTrainWorker"
RAY = {
    "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "1",
    # Ray's defaults take about a minute to declare a node dead.
    "RAY_health_check_period_ms": "1000",
    "RAY_health_check_timeout_ms": "3000",
    "RAY_health_check_failure_threshold": "4",
    "RAY_worker_niceness": "0",
}


def ray_start(number, *options):
    common = ["--block", "--disable-usage-stats", f"--object-store-memory={200 << 20}"]
    return ["ray", "start", f"--node-ip-address={address_of(number)}", *common, *options]


def exported(address):
    """The lines of rayforecast's metrics, as Prometheus would scrape them."""
    token = {"Authorization": f"Bearer {os.environ['RAY_AUTH_TOKEN']}"}
    request = Request(f"http://{address}:8080/metrics", headers=token)
    with suppress(OSError), build_opener(ProxyHandler({})).open(request, timeout=60) as page:
        return [line for line in page.read().decode().splitlines() if line.startswith("ray_rayforecast_")]
    return []


def value_of(lines, *parts):
    (line,) = (line for line in lines if all(part in line for part in parts))
    return float(line.rsplit(" ", 1)[1])


def test_when_a_machine_is_lost_during_training_then_the_submitted_job_publishes(s3, tmp_path):
    certificate, key = self_signed(tmp_path, HOST)
    with private_network(tmp_path) as start, s3.over_tls(HOST, certificate, key) as endpoint:
        # Only the head is told of the server and its certificate. The driver must pass both on.
        told = {"AWS_ENDPOINT_URL": endpoint, "SSL_CERT_FILE": str(certificate)}
        options = ["--head", "--num-cpus=0", "--dashboard-host=127.0.0.1", "--metrics-export-port=8080"]
        head = start(0, ray_start(0, *options), os.environ | RAY | told)
        chain = s3.folder()
        job = generate(chain.uri, STORES, ITEMS, 120, horizon=HORIZON, overrides=SETTINGS)
        wait_until(lambda: head.says("Ray runtime started"), "the head")
        joining = [f"--address={head.address}:6379", "--num-cpus=1"]
        workers = [start(number, ray_start(number, *joining), os.environ | RAY) for number in (1, 2)]
        wait_until(lambda: all(each.says("Ray runtime started") for each in workers), "the workers")

        line = re.search(
            r"^ray job submit .*forecast\.py", (ROOT / "docs/guides/cluster.md").read_text(), re.MULTILINE
        )
        submit = head.on_its_network([*shlex.split(line[0]), job])
        environment = os.environ | {"RAY_ADDRESS": "http://127.0.0.1:8265"}
        driver = Driver(submit, environment, tmp_path / "submit.log", cwd=ROOT)
        root = chain / "forecasts"
        try:
            driver.reach(
                lambda: any(name.endswith("checkpoint.safetensors") for name in s3.files(root)),
                "a checkpoint",
            )
            assert [machine.runs(RANK) for machine in (head, *workers)] == [False, True, True]
            workers[1].power_off()
            assert "a worker was lost; resuming from the last checkpoint" in driver.finish()
        finally:
            driver.kill()

        forecasts = latest_forecasts(root)
        assert len(forecasts) == forecasts.index.droplevel("date").nunique() * HORIZON
        assert "transformer" in set(forecasts["model"])
        assert forecasts.notna().all(axis=None)
        assert s3.files(root / "work") == []

        manifest = Output(root.uri).manifest(Output(root.uri).latest())
        lines = wait_until(lambda: exported(head.address), "the metrics", 120, pause=1)
        assert value_of(lines, "finished_timestamp_seconds", 'outcome="latest"', f'output="{root.uri}"') > 0
        assert value_of(lines, "_count{", 'of="forecast_rows"') == len(forecasts)
        assert value_of(lines, "stage_seconds", 'stage="train"') == manifest["timings"]["train"]
        wape = manifest["accuracy"]["scores"]["transformer"]["wape"]
        assert value_of(lines, "backtest_score", 'model="transformer"', 'score="wape"') == pytest.approx(wape)
