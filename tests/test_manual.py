"""The manual's examples run as they are written, and its links lead somewhere."""

import re
import shlex
import subprocess
import sys
from functools import cache
from pathlib import Path
from pkgutil import resolve_name

import pytest
import yaml

from rayforecast import Job
from rayforecast.models.registry import MODELS, options_class
from tests.support.runs import sales_table

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").rglob("*.md"))]


def page_name(page):
    return str(page.relative_to(ROOT))


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text("utf-8"), re.DOTALL)


def execute(command, folder):
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=900)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.mark.ray
def test_when_the_readme_is_followed_then_a_forecast_and_a_report_are_published(tmp_path):
    sales_table(["tea", "007"], periods=84).to_csv(tmp_path / "sales.csv", index=False)
    for line in blocks("README.md", "sh")[0].splitlines()[1:]:
        summary = execute(shlex.split(line, comments=True), tmp_path)
    (report,) = tmp_path.glob("forecasts/runs/*/report.html")
    assert report.parent.name in summary
    assert "007" in execute([sys.executable, "-c", blocks("README.md", "python")[0]], tmp_path)


@pytest.mark.ray
def test_when_the_python_example_is_run_then_it_forecasts(tmp_path):
    code = blocks("docs/commands.md", "python")[0] + "print(run.forecasts()['mean'].round(1).tolist())"
    assert execute([sys.executable, "-c", code], tmp_path).strip() == str([5.0] * 14)


@pytest.mark.parametrize("page", PAGES, ids=page_name)
def test_when_a_page_links_to_a_file_then_it_exists(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_when_a_page_is_added_then_the_readme_leads_to_it():
    manual = (ROOT / "README.md").read_text("utf-8").partition("\n## Manual\n")[2]
    linked = {"README.md", *re.findall(r"\]\(([^)#]+)", manual)}
    assert [name for name in map(page_name, PAGES) if name not in linked] == []


def test_when_source_code_names_a_page_then_it_exists():
    files = [*source_files(), *ROOT.glob("*.yaml"), *(ROOT / "jobs").rglob("*.yaml")]
    named = {name for file in files for name in re.findall(r"docs/[\w/]+\.md", file.read_text("utf-8"))}
    assert [name for name in named if not (ROOT / name).exists()] == []


@pytest.mark.parametrize("page", PAGES, ids=page_name)
def test_when_a_page_shows_job_keys_then_they_load(page, tmp_path):
    least = {"sales": "sales.csv", "date": "date", "keys": ["store", "item"], "target": "units"}
    for block in blocks(page, "yaml"):
        shown = yaml.safe_load(block)
        data = (
            least | ({"static": ["state", "dept"]} if "aggregates" in shown else {}) | shown.get("data", {})
        )
        (tmp_path / "job.yaml").write_text(
            yaml.safe_dump({"horizon": 7, "output": "out", **shown, "data": data})
        )
        assert Job.load(tmp_path / "job.yaml").data.keys == data["keys"]


def option_rows(page):
    """Each option's cells in the tables under "Options". A row may hold several, separated by commas."""
    section = page.read_text("utf-8").partition("\n## Options\n")[2].partition("\n## ")[0]
    for row in re.findall(r"^\| (`.*) \|$", section, re.MULTILINE):
        names, *columns = (cell.replace("`", "").strip().split(", ") for cell in row.split("|")[:-1])
        for place, name in enumerate(names):
            yield name, [yaml.safe_load(column[place]) for column in columns]


@pytest.mark.parametrize("model", [name for name in MODELS if options_class(name).model_fields])
def test_when_a_model_has_options_then_its_page_gives_each_with_its_true_default(model):
    page, options = ROOT / f"docs/models/{model}.md", options_class(model)
    presets = [options(), *([options(preset="paper")] if getattr(options, "PAPER", None) else [])]
    shown = dict(option_rows(page))
    assert set(shown) - {"preset"} == set(options.model_fields) - {"preset"}
    for name, values in shown.items():
        true = [getattr(preset, name) for preset in presets]
        if true == [None]:
            continue  # The page says in words what the default follows.
        assert values == [pytest.approx(x, rel=0.01) if isinstance(x, float) else x for x in true], name


@pytest.mark.parametrize("page", PAGES, ids=page_name)
def test_when_a_page_names_source_code_then_it_exists(page):
    text = page.read_text("utf-8")
    files = [f"/{path.relative_to(ROOT)}" for path in source_files()]
    # Capitals mark a placeholder, as in models/NAME.py.
    paths = [path for path in re.findall(r"[\w/]+\.py\b", text) if path.islower()]
    assert [path for path in paths if not any(file.endswith(f"/{path}") for file in files)] == []
    for name in re.findall(r"`(rayforecast(?:\.\w+)+)", text):
        resolve_name(name)


@cache
def source_files():
    folders = ("rayforecast", "tests", "benchmarks", "docs", "jobs")
    return [path for folder in folders for path in (ROOT / folder).rglob("*.py")]


@pytest.mark.parametrize("page", PAGES, ids=page_name)
def test_when_a_page_links_to_a_heading_then_it_exists(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#([^)]+)\)", page.read_text("utf-8")):
        headings = re.findall(r"^#+ (.*)", (page.parent / (target or page.name)).read_text("utf-8"), re.M)
        assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]
