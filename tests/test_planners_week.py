"""The guide to a planner's week is followed as written, and gives what it shows."""

import io
import re
import shlex
from pathlib import Path

import pandas as pd
import pytest
import yaml

from rayforecast.cli import main

GUIDE = (Path(__file__).parents[1] / "docs/guides/planners_week.md").read_text("utf-8")
BLOCK = re.compile(r"(?:`([\w.]+)`:\n\n)?```(\w+)\n(.*?)```", re.DOTALL)
"""The file that a block goes in, if any, its language, and its text."""


def table(text):
    return pd.read_csv(io.StringIO(text), sep=r"\s+")


@pytest.mark.slow
def test_when_the_planners_week_is_followed_then_it_gives_what_it_shows(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    job, names, compared = {"data": {}}, {}, 0
    for file, language, text in BLOCK.findall(GUIDE):
        printed = capsys.readouterr().out
        if language == "yaml":
            added = yaml.safe_load(text)
            job |= added | {"data": job["data"] | added.get("data", {})}
            Path(file).write_text(yaml.safe_dump(job))
        elif language == "csv":
            Path(file).write_text(text)
        elif language == "sh":
            assert main(shlex.split(text)[1:]) == 0
        elif language == "python":
            exec(text, names)
        else:
            pd.testing.assert_frame_equal(table(printed), table(text), rtol=0.1, atol=0.05)
            compared += 1
    assert compared == 5
