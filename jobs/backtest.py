"""Score each model on past sales: `python backtest.py JOB [--set KEY=YAML]...`."""

import sys

from rayforecast.cli import main

if __name__ == "__main__":
    sys.exit(main(["backtest", *sys.argv[1:]]))
