"""Only `platform/runtime/internals.py` uses private parts of Ray, and the product works without them."""

import ast
import os
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest

from rayforecast.platform.runtime import internals

PACKAGE = Path(internals.__file__).parents[2]
NOT_PUBLIC = {"v2", "execution", "experimental", "internal", "air"}
DEPRECATED_ARGUMENTS = {"ray_remote_args_fn", "concurrency"}
MAP_ARGUMENTS = {"batch_size", "batch_format", "compute", "fn_constructor_args", "num_cpus", "num_gpus"}


def is_private(part):
    return part.startswith("_") and not part.endswith("__")


def private_uses(source):
    """Private imports from Ray; and, in a module that imports Ray, any private attribute or argument."""
    nodes, imported = list(ast.walk(ast.parse(source))), []
    for node in nodes:
        if isinstance(node, ast.Import):
            imported += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            imported += [f"{node.module}.{alias.name}" for alias in node.names]
        elif isinstance(node, ast.Constant) and isinstance(node.value, str) and node.value.startswith("ray."):
            imported.append(node.value)
    paths = [name.split(".") for name in imported if name.split(".")[0] == "ray"]
    found = [".".join(path) for path in paths if any(is_private(p) or p in NOT_PUBLIC for p in path)]
    for node in nodes if paths else []:
        if isinstance(node, ast.Attribute) and ast.unparse(node.value) != "self":
            from_ray = ast.unparse(node).startswith("ray.")
            if is_private(node.attr) or (from_ray and node.attr in NOT_PUBLIC | {"worker"}):
                found.append(ast.unparse(node))
        elif isinstance(node, ast.Call):
            names = {keyword.arg or "" for keyword in node.keywords}
            found += [name for name in names if is_private(name) or name in DEPRECATED_ARGUMENTS]
            if ast.unparse(node.func).endswith((".map_batches", ".map_on_actors")):
                found += names - MAP_ARGUMENTS  # Ray 2.64 no longer passes others on to `ray.remote`.
    return found


def test_when_a_module_is_not_internals_then_it_uses_no_private_part_of_ray():
    uses = {
        path.relative_to(PACKAGE).as_posix(): private_uses(path.read_text()) for path in PACKAGE.rglob("*.py")
    }
    assert uses.pop("platform/runtime/internals.py")
    assert {module: found for module, found in uses.items() if found} == {}


@pytest.mark.parametrize(
    "source",
    [
        "from ray._private import node",
        "from ray.train.torch.config import _TorchBackend",
        "from ray.train.v2.api.config import RunConfig",
        "import ray; ray.data.DataContext._set_current(None)",
        "import ray; ray.get_runtime_context().worker",
        "import ray; ray.init(_system_config={})",
        "import ray.data; rows.map_batches(f, max_restarts=0)",
        "importlib.import_module('ray._private.log')",
    ],
)
def test_when_source_reaches_into_ray_then_the_check_finds_it(source):
    assert private_uses(source)


@pytest.mark.parametrize(
    ("owner", "attribute"),
    [("ray.gone", "name"), ("ray:Gone", "name"), ("ray", "gone"), ("ray:ObjectRef", "gone")],
)
def test_when_a_later_ray_lacks_what_is_patched_then_the_patch_is_skipped(owner, attribute):
    with internals._patched(owner, attribute, 1):
        assert not hasattr(internals._find(owner), attribute)


WITHOUT_INTERNALS = """
import os
import sys
from pathlib import Path

from rayforecast.platform.runtime.address import keep_own_ray_on_loopback

keep_own_ray_on_loopback()

from rayforecast.job.operations import ClusterSpec
from rayforecast.platform.runtime import capacity, internals
from rayforecast.platform.runtime.session import start_workers

internals._find = lambda name: None
internals.TESTED_VERSIONS = ()
folder = Path(sys.argv[1])

def dies_once(item):
    if not (folder / "died").exists():
        (folder / "died").touch()
        os._exit(1)
    return -item

def train(team):
    import torch

    total = torch.tensor(team.rank + 1)
    torch.distributed.all_reduce(total)
    team.report({"done": 1}, None)
    (folder / f"rank-{team.rank}").write_text(str(int(total)))

with start_workers(ClusterSpec(workers=2), folder / "ray.log") as workers:
    assert capacity.is_on_loopback()
    assert list(workers.tasks("Tasks", abs, [-1])) == workers.map("Map", abs, [-1]) == [1]
    assert workers.actors("Actors", lambda: dies_once, [-2]) == [2]
    workers.train("Training", train, str(folder / "training"))
"""


@pytest.mark.ray
def test_when_ray_has_none_of_the_private_parts_then_every_kind_of_work_still_runs(tmp_path):
    variables = {name: value for name, value in os.environ.items() if "OSX_CLUSTER" not in name}
    command = [sys.executable, "-c", WITHOUT_INTERNALS, tmp_path]
    done = subprocess.run(command, env=variables, capture_output=True, text=True, timeout=900)
    assert done.returncode == 0, done.stderr
    assert [(tmp_path / f"rank-{rank}").read_text() for rank in (0, 1)] == ["3", "3"]


def test_when_tune_runs_then_it_finds_no_aws_key_to_copy_and_the_search_can_still_write(tmp_path):
    from rayforecast.training.tuning import search

    seen = []
    log = SimpleNamespace(trials=[], save=lambda _: seen.append(os.environ.get("AWS_SECRET_ACCESS_KEY")))
    trials = search._Trials(SimpleNamespace(trials=1), None, log, None, None)
    with search._isolated_tune(tmp_path / "ray.log"):
        trials._save(None)
        assert "test-secret-key" not in os.environ.values()
    assert seen == [os.environ["AWS_SECRET_ACCESS_KEY"]] == ["test-secret-key"]
