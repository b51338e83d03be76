"""Forecast with the latest run's models, and publish: `python predict.py JOB [--set KEY=YAML]...`."""

import sys

from rayforecast.cli import main

if __name__ == "__main__":
    sys.exit(main(["predict", *sys.argv[1:]]))
