"""Search the networks' options: `python tune.py JOB [--set KEY=YAML]...`."""

import sys

from rayforecast.cli import main

if __name__ == "__main__":
    sys.exit(main(["tune", *sys.argv[1:]]))
