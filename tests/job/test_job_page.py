import re
import runpy
from pathlib import Path

from rayforecast.job.schema import parse_job

DOCS = Path(__file__).parents[2] / "docs"


def test_when_the_schema_changes_then_the_page_must_follow():
    page = runpy.run_path(str(DOCS / "make_job_page.py"))["page"]()
    assert (DOCS / "job.md").read_text("utf-8") == page, "Run `python docs/make_job_page.py`."


def test_when_the_pages_example_is_loaded_then_it_is_a_valid_job():
    example = re.search(r"```yaml\n(.*?)```", (DOCS / "job.md").read_text("utf-8"), re.S)[1]
    assert parse_job(example.encode(), "job.yaml").options("transformer").heads == 4
