"""Run this to store a run of every model in the current format, with its synthetic input."""

import json
import shutil
import tempfile
from pathlib import Path

import yaml

from rayforecast import Job
from rayforecast.forecasting.ensemble import blend, weights
from rayforecast.models.registry import MODELS, NETWORKS
from rayforecast.pipeline import commands, connection
from rayforecast.platform.runtime.progress import Progress
from rayforecast.platform.storage.contents import record_contents
from rayforecast.platform.storage.folder import Folder
from rayforecast.platform.storage.runs import FORMAT_VERSION
from rayforecast.synthetic.chain import generate

SETTINGS = {
    "models": [name for name in MODELS if name != "chronos"],
    "model_options": {name: {"width": 8} for name in NETWORKS} | {"asfc": {"width": 4, "cells": 4}},
    "train": {"steps": 40},
    "backtest": {"origins": 2},
    "lead_times": [3],
}


def keep_sample(chain, run, name):
    """Copy a chain and its run here, without the path of the folder that they were made in."""
    folder = Folder(str(run))
    for file in ("manifest.json", "inputs/inputs.json"):
        text = json.dumps(folder.read_json(file)).replace(str(chain), "/chain")
        folder.write_json(file, json.loads(text), sealed=True)
    # The report is mostly its charting library, and nothing reads it back.
    folder.remove_file("report.html")
    record_contents(folder)
    shutil.copytree(chain, Path(__file__).parent / name, ignore=shutil.ignore_patterns("cache", "work", ".*"))


if __name__ == "__main__":
    # Every model gets a weight, so that a change in any of them shows in the forecasts.
    blend.fit_weights = lambda _, known, horizon: weights.fit_weights(
        weights.Evidence.none(len(known)), known**0, horizon
    )
    with tempfile.TemporaryDirectory() as scratch:
        chain = Path(scratch, "chain")
        path = Path(generate(chain, stores=3, items=6, days=800, horizon=7))
        path.write_text(yaml.safe_dump(yaml.safe_load(path.read_text()) | SETTINGS, sort_keys=False))
        published = commands.run(Job.load(path), Progress(), connect=connection.inline)
        keep_sample(chain, Path(published.output, "runs", published.run_id), f"format-{FORMAT_VERSION}")
