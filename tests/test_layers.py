"""The folders show the flow of data: each imports only from those below it."""

import ast
from collections import Counter
from functools import cache
from graphlib import TopologicalSorter
from pathlib import Path

PACKAGE = Path(__file__).parents[1] / "rayforecast"

LAYERS = [
    {"__main__", "__init__"},
    {"cli"},
    {"api"},
    {"pipeline"},
    {"outputs"},
    {"planning"},
    {"forecasting"},
    {"training"},
    {"relations", "data", "synthetic"},
    {"platform"},
    {"job"},
    {"models"},
    {"effects"},
    {"panel"},
    {"section", "errors"},
]
DEPTH = {part: depth for depth, layer in enumerate(LAYERS) for part in layer}

RAY_AND_IO = {"ray", "boto3", "botocore", "fsspec", "os", "io", "pathlib", "shutil", "tempfile", "socket"}
RAY_AND_IO |= {"pickle", "subprocess", "urllib", "requests", "pyarrow.fs", "pyarrow.parquet"}
RAY_AND_IO |= {"pyarrow.csv", "pyarrow.dataset", "rayforecast.platform"}
IO_CALLS = {"open", "print", "torch.save", "torch.load", "np.save", "np.load"}
IO_CALLS |= {"safetensors.torch.save_file", "safetensors.torch.load_file", "safetensors.safe_open"}


@cache
def modules():
    """Each module's syntax tree, by its dotted name within the package."""
    return {
        ".".join(path.relative_to(PACKAGE).with_suffix("").parts): ast.parse(path.read_text())
        for path in PACKAGE.rglob("*.py")
    }


def imports(tree):
    """All that a module imports, inside functions too."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, "imports are absolute"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def crossings():
    for module, tree in modules().items():
        source = module.split(".")[0]
        for name in imports(tree):
            package, target, *_ = [*name.split("."), ""]
            if package == "rayforecast" and target in DEPTH and target != source:
                yield module, source, target


def test_when_a_folder_is_added_then_it_has_a_layer():
    assert {module.split(".")[0] for module in modules()} == set(DEPTH)


def test_when_a_folder_grows_then_it_is_split_by_job():
    files = Counter(module.rpartition(".")[0] for module in modules())
    assert [name for name, count in files.items() if count > 25] == []


def test_when_a_module_imports_another_folder_then_that_is_not_above_it():
    assert [(module, target) for module, source, target in crossings() if DEPTH[target] < DEPTH[source]] == []


def test_when_folders_share_a_layer_then_they_form_no_cycle():
    graph = TopologicalSorter()
    for _, source, target in crossings():
        graph.add(source, target)
    order = list(graph.static_order())
    assert order.index("errors") < order.index("platform")


def test_when_a_module_is_a_model_or_an_effect_then_it_has_neither_ray_nor_io():
    models = {
        module: tree for module, tree in modules().items() if module.startswith(("models.", "effects."))
    }
    assert models
    for module, tree in models.items():
        for name in imports(tree):
            assert not any(f"{name}.".startswith(f"{banned}.") for banned in RAY_AND_IO), (module, name)
        calls = {ast.unparse(node.func) for node in ast.walk(tree) if isinstance(node, ast.Call)}
        assert not calls & IO_CALLS, module


def test_when_a_class_is_named_then_no_other_has_that_name():
    names = Counter(
        node.name for tree in modules().values() for node in ast.walk(tree) if isinstance(node, ast.ClassDef)
    )
    assert [name for name, count in names.items() if count > 1] == []


def test_when_a_folder_is_a_package_then_it_says_what_it_is_for():
    folders = {module.rpartition(".")[0] for module in modules()} - {""}
    assert [name for name in folders if not ast.get_docstring(modules()[f"{name}.__init__"])] == []
