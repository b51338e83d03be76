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

if __name__ == "__main__":
    # Every model gets a weight, so that a change in any of them shows in the forecasts.
    blend.fit_weights = lambda _: weights.fit_weights(weights.Evidence.none(len(SETTINGS["models"])))
    with tempfile.TemporaryDirectory() as scratch:
        chain = Path(scratch, "chain")
        path = Path(generate(chain, stores=3, items=6, days=800, horizon=7))
        path.write_text(yaml.safe_dump(yaml.safe_load(path.read_text()) | SETTINGS, sort_keys=False))
        published = commands.run(Job.load(path), Progress(), connect=connection.inline)
        run = Path(published.output, "runs", published.run_id)
        for file in (run / "manifest.json", run / "inputs/inputs.json"):
            folder = Folder(str(file.parent))
            text = json.dumps(folder.read_json(file.name)).replace(str(chain), "/chain")
            folder.write_json(file.name, json.loads(text), sealed=True)
        # The report is mostly its charting library, and nothing reads it back.
        (run / "report.html").unlink()
        record_contents(Folder(str(run)))
        left_out = shutil.ignore_patterns("cache", "work", ".*")
        shutil.copytree(chain, Path(__file__).parent / f"format-{FORMAT_VERSION}", ignore=left_out)
