"""What can be checked of cluster.yaml and jobs/ without AWS or Kubernetes."""

import re
import runpy
from pathlib import Path

import pytest
import yaml

from rayforecast.job.schema import Job

ROOT = Path(__file__).parents[2]
JOBS = ROOT / "jobs"


def test_when_ray_fills_in_the_cluster_file_then_it_is_valid_and_has_none_of_rays_unsafe_defaults():
    from ray.autoscaler._private.util import prepare_config, validate_config

    config = prepare_config(yaml.safe_load((ROOT / "cluster.yaml").read_text()))
    validate_config(config)
    commands = " ".join(" ".join(value) for key, value in config.items() if key.endswith("_commands"))
    assert "--dashboard-host=127.0.0.1" in commands
    assert "0.0.0.0" not in commands
    assert "ray-wheels/latest" not in commands
    assert all((ROOT / source).exists() for source in config["file_mounts"].values())
    assert all(
        "IamInstanceProfile" in kind["node_config"] for kind in config["available_node_types"].values()
    )


@pytest.mark.parametrize(
    "name", ["cluster.yaml", "jobs/kubernetes/Dockerfile", "jobs/kubernetes/rayjob.yaml"]
)
def test_when_a_file_names_a_version_of_ray_then_it_is_the_tested_one(name):
    tested = re.findall(r"^ray==(\S+)", (ROOT / "constraints.txt").read_text(), re.MULTILINE)
    assert re.findall(r"(?:rayproject/ray:|rayVersion: )([\d.]+)", (ROOT / name).read_text()) == tested


@pytest.mark.parametrize("path", sorted((JOBS / "examples").iterdir()), ids=lambda path: path.name)
def test_when_an_example_job_is_loaded_then_it_is_valid(path):
    assert Job.load(path).output.startswith("s3://")


@pytest.mark.parametrize("script", ["forecast", "predict", "backtest", "tune"])
def test_when_an_entry_script_gets_a_bad_job_then_it_exits_as_the_command_does(script, monkeypatch, capsys):
    monkeypatch.setattr("sys.argv", [script, str(JOBS / "examples/minimal.yaml"), "--set", "horizn=7"])
    with pytest.raises(SystemExit) as stop:
        runpy.run_path(str(JOBS / f"{script}.py"), run_name="__main__")
    assert stop.value.code == 2
    assert "horizon" in capsys.readouterr().err


def test_when_the_schedule_rewrites_the_ray_job_then_the_text_that_it_looks_for_is_there():
    cron, *_ = yaml.safe_load_all((JOBS / "kubernetes/schedule.yaml").read_text())
    script = cron["spec"]["jobTemplate"]["spec"]["template"]["spec"]["containers"][0]["command"][-1]
    ray_job = (JOBS / "kubernetes/rayjob.yaml").read_text()
    assert yaml.safe_load(ray_job)["kind"] == "RayJob"
    assert ray_job.count(re.search(r'sed "s/([^/]+)/', script)[1]) == 1
