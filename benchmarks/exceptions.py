"""How much the exception list holds, over a month of nightly runs on real daily sales.

    python benchmarks/exceptions.py FOLDER [--nights 30] [--set KEY=YAML]...

FOLDER is a benchmark folder. The nights end at its last origin. Each runs in this process, with `ets` unless
another model is set, and the first night trains.
"""

from __future__ import annotations

import argparse
import tempfile
from collections import Counter
from pathlib import Path

import pandas as pd
from measure import show_table

import rayforecast
from rayforecast import Job


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--nights", type=int, default=30)
    parser.add_argument("--set", action="append", default=[], dest="sets", metavar="KEY=YAML")
    args, shares, kinds = parser.parse_args(), [], Counter()
    last = pd.read_json(args.folder / "origins.json").iloc[-1, 0]
    with tempfile.TemporaryDirectory() as output:
        settings = [
            "models=[ets]",
            "cluster.engine=local",
            "publish.keep_runs=2",
            f"output={output}",
            *args.sets,
        ]
        for night, cutoff in enumerate(pd.date_range(end=last, periods=args.nights)):
            job = Job.load(args.folder / "job.yaml", [*settings, f"cutoff={cutoff.date()}"])
            manifest = (rayforecast.predict if night else rayforecast.run)(job, quiet=True).manifest
            kinds.update(manifest["exceptions"])
            shares.append(sum(manifest["exceptions"].values()) / manifest["counts"]["series"])
    show_table(
        ["kind", "rows a night"], [[kind, f"{n / args.nights:.1f}"] for kind, n in kinds.most_common()]
    )
    print(f"A night lists {sum(shares) / len(shares):.1%} of series on average, {max(shares):.1%} at most.")


if __name__ == "__main__":
    main()
