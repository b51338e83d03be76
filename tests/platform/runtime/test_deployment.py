"""What can be checked of cluster.yaml and jobs/ without AWS or Kubernetes."""

import json
import os
import re
import runpy
import shutil
import subprocess
from fnmatch import fnmatch
from pathlib import Path

import pytest
import yaml
from botocore.validate import validate_parameters

from rayforecast.job.schema import Job
from rayforecast.platform.runtime import metrics
from tests.support.programs import need_program

ROOT = Path(__file__).parents[3]
JOBS = ROOT / "jobs"
CLUSTER = yaml.safe_load((ROOT / "cluster.yaml").read_text())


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


def test_when_a_node_installs_the_checkout_then_pip_builds_in_a_whole_copy_of_the_mounts(tmp_path):
    mounts, programs = tmp_path / "mounts", tmp_path / "bin"
    for target, source in CLUSTER["file_mounts"].items():
        place = mounts / Path(target).relative_to("/tmp/rayforecast")
        place.parent.mkdir(exist_ok=True)
        (shutil.copytree if (ROOT / source).is_dir() else shutil.copy)(ROOT / source, place)
    programs.mkdir()
    # Like pip, it reads the constraints and writes in the source's folder.
    script = 'source=${4%%[*}; test -f "$3" && mkdir "$source/build" && ls "$source" && echo "${4#$source}"'
    (programs / "pip").write_text(f"#!/bin/sh\n{script}\n")
    (programs / "pip").chmod(0o755)
    (command,) = CLUSTER["setup_commands"]
    variables = os.environ | {"PATH": f"{programs}:{os.environ['PATH']}", "TMPDIR": str(tmp_path)}
    command = command.replace("/tmp/rayforecast", str(mounts))
    seen = subprocess.check_output(["bash", "-c", command], env=variables, text=True).split()
    assert set(seen) >= {"build", "rayforecast", "pyproject.toml", "README.md", "[delta,iceberg]"}
    assert not (mounts / "build").exists()


@pytest.mark.parametrize("kind", CLUSTER["available_node_types"])
def test_when_a_kind_of_node_offers_a_gpu_then_its_container_is_given_one(kind):
    from ray.autoscaler.v2.instance_manager.config import AutoscalingConfig

    docker = AutoscalingConfig(CLUSTER, skip_content_hash=True).get_docker_config(kind)
    options = {*docker["run_options"], *docker.get("worker_run_options", [])}
    offers = "GPU" in CLUSTER["available_node_types"][kind]["resources"]
    assert ("--gpus=all" in options, "--env=NVIDIA_VISIBLE_DEVICES=all" in options) == (offers, offers)


def test_when_a_node_installs_torch_then_it_is_pypis_build_which_has_cuda():
    recipe = (ROOT / "constraints.txt").read_text() + str(CLUSTER["setup_commands"])
    recipe += (JOBS / "kubernetes/Dockerfile").read_text()
    assert re.search(r"^torch==[\d.]+$", recipe, re.MULTILINE)
    assert not re.search(r"index-url|find-links", recipe)


def statements(policy):
    return json.loads((JOBS / "aws" / f"{policy}.json").read_text())["Statement"]


def test_when_the_autoscaler_starts_tags_and_ends_a_worker_then_the_heads_policy_allows_each_call(
    monkeypatch,
):
    """Ray's own AWS provider runs, and each request is answered before it is sent."""
    from botocore.client import BaseClient
    from ray.autoscaler._private.aws.node_provider import AWSNodeProvider

    calls = {}
    instance = {"InstanceId": "i-1", "Tags": [], "State": {"Name": "running"}, "StateReason": {"Message": ""}}
    kinds = [kind["node_config"] for kind in CLUSTER["available_node_types"].values()]
    sizes = {"VCpuInfo": {"DefaultVCpus": 4}, "MemoryInfo": {"SizeInMiB": 1024}}
    answer = {
        "Instances": [instance],
        "Reservations": [{"Instances": [instance]}],
        "InstanceTypes": [{"InstanceType": kind["InstanceType"], **sizes} for kind in kinds],
    }

    def record(client, operation, parameters):
        validate_parameters(parameters, client.meta.service_model.operation_model(operation).input_shape)
        calls[f"ec2:{operation}"] = parameters
        return answer

    monkeypatch.setattr(BaseClient, "_make_api_call", record)
    AWSNodeProvider.fillout_available_node_types_resources(CLUSTER)
    provider = AWSNodeProvider(CLUSTER["provider"], CLUSTER["cluster_name"])
    for kind in kinds:
        provider.create_node({**kind, "SubnetIds": ["subnet-1"]}, {"ray-node-type": "worker"}, 1)
    provider.set_node_tags(*provider.non_terminated_nodes({}), {"ray-node-status": "up-to-date"})
    provider.terminate_nodes(["i-1"])

    head = {action: statement for statement in statements("head") for action in statement["Action"]}
    assert set(calls) == {action for action in head if action.startswith("ec2:")}
    (tagged,) = calls["ec2:RunInstances"]["TagSpecifications"]
    tags = {f"aws:ResourceTag/{tag['Key']}": tag["Value"] for tag in tagged["Tags"]}
    assert head["ec2:TerminateInstances"]["Condition"]["StringEquals"].items() <= tags.items()
    worker = calls["ec2:RunInstances"]
    assert head["iam:PassRole"]["Resource"].endswith(f"role/{worker['IamInstanceProfile']['Name']}")
    parameter = "arn:aws:ssm:us-west-2::parameter" + worker["ImageId"].removeprefix("resolve:ssm:")
    assert fnmatch(parameter, head["ssm:GetParameters"]["Resource"])


@pytest.mark.parametrize("path", sorted((JOBS / "examples").iterdir()), ids=lambda path: path.name)
def test_when_an_example_job_uses_the_bucket_then_the_policy_allows_it(path):
    file = f"arn:aws:s3:::{Job.load(path).output.removeprefix('s3://')}/latest.json"
    allowed = {
        action
        for statement in statements("bucket")
        for resource in statement["Resource"]
        for action in statement["Action"]
        if fnmatch(file, resource) or resource == file.split("/")[0]
    }
    assert allowed >= {"s3:ListBucket", "s3:GetObject", "s3:PutObject", "s3:DeleteObject"}


def test_when_the_ray_job_uses_token_authentication_then_the_first_kuberay_to_have_it_is_named():
    text = (JOBS / "kubernetes/rayjob.yaml").read_text()
    assert yaml.safe_load(text)["spec"]["rayClusterSpec"]["authOptions"] == {"mode": "token"}
    assert all("KubeRay 1.5.1" in each for each in (text, (ROOT / "docs/guides/cluster.md").read_text()))


def test_when_the_alert_names_a_metric_then_a_command_exports_it():
    exported = {
        f"ray_rayforecast_{each.name}" for each in metrics.samples("out", "run", "refused", 1.0, None)
    }
    (rule,) = yaml.safe_load((JOBS / "monitoring/alerts.yaml").read_text())["groups"][0]["rules"]
    assert set() < set(re.findall(r"ray_\w+", rule["expr"])) <= exported


def test_when_a_forecast_is_late_or_refused_then_the_alert_fires():
    command = [need_program("promtool"), "test", "rules", "alerts_test.yaml"]
    subprocess.run(command, cwd=JOBS / "monitoring", check=True)
