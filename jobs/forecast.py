"""Train, backtest, forecast and publish: `python forecast.py JOB [--set KEY=YAML]...`."""

import sys

from rayforecast.cli import main

if __name__ == "__main__":
    sys.exit(main(["run", *sys.argv[1:]]))
