"""rayforecast beside statsforecast, mlforecast and neuralforecast: the same files, cores and run.

    python -m venv PEERS
    PEERS/bin/pip install torch statsforecast mlforecast lightgbm neuralforecast pyarrow
    python benchmarks/peers.py FOLDER --python PEERS/bin/python [--case NAME]... [--set KEY=YAML]...

    ets        the whole `ets` job, against AutoETS(7, "ANA")
    fast       `run` with the settings of --set, against training and forecasting with LightGBM and NHITS

The data is a synthetic chain of 10 stores, or that of --job: daily, in local Parquet or CSV files. Each
side is timed as a process, from its input files to Parquet forecasts, which stay in FOLDER. This compares
time only, not accuracy.
"""

from __future__ import annotations

import json
from argparse import Namespace
from pathlib import Path

from measure import CORES, GIB, Cost, arguments, chain, emptied, rayforecast, show_hardware, show_table, timed

from rayforecast import Job

RUNNER = Path(__file__).with_name("peers_runner.py")
CASES = {
    "ets": ("`run`, ets", "statsforecast AutoETS"),
    "fast": ("`run`", "LightGBM and NHITS, training and prediction"),
}


def peer(python: str, place: Path, *tasks: str, nhits_steps: int = 0) -> Cost:
    command = [python, str(RUNNER), str(place), *tasks, "--cores", str(CORES)]
    return timed([*command, "--nhits-steps", str(nhits_steps)], place / f"{'-'.join(tasks)}.log")


def compare(name: str, job: Path, place: Path, args: Namespace) -> tuple[Cost, Cost, int]:
    loaded = Job.load(job, [*args.sets, f"output={json.dumps(str(place / 'output'))}"])
    if (loaded.data.frequency, loaded.data.missing) != ("day", "zero"):
        raise SystemExit("The peers are set up only for daily data with `missing: zero`.")
    (place / "job.json").write_text(loaded.model_dump_json())
    ours, manifest = rayforecast("run", job, place, [*args.sets, *["models=[ets]"] * (name == "ets")])
    tasks = ["ets"] if name == "ets" else ["lightgbm", "nhits"]
    theirs, counts = peer(args.python, place, *tasks, nhits_steps=args.nhits_steps), manifest["counts"]
    for task, rows in json.loads((place / "peer.json").read_text())["rows"].items():
        if rows != counts["forecast_rows"]:
            raise SystemExit(f"{task} wrote {rows:,} rows, and rayforecast {counts['forecast_rows']:,}.")
    return ours, theirs, counts["series"]


def main() -> None:
    parser = arguments(__doc__, CASES)
    parser.add_argument("--python", required=True, help="the interpreter of the peers' environment")
    parser.add_argument("--job", type=Path, help="a job file, instead of the synthetic chain")
    parser.add_argument("--nhits-steps", type=int, default=1000)
    args = parser.parse_args()
    job, rows = args.job or chain(args.folder, 10, args.items, args.days), []
    for name in args.case or CASES:
        place = emptied(args.folder / "peers" / name)
        ours, theirs, series = compare(name, job, place, args)
        told = json.loads((place / "peer.json").read_text())
        ratio, loading = f"{theirs.seconds / ours.seconds:.2f}", f"{told['loading_seconds']:,.1f}"
        sides = [(f"rayforecast {CASES[name][0]}", ours, "-", ratio), (CASES[name][1], theirs, loading, "1")]
        for label, cost, reading, speed in sides:
            times = [f"{cost.seconds:,.1f}", reading, f"{series / cost.seconds:,.0f}", speed]
            memory = [f"{size / GIB:.2f}" for size in (cost.driver_bytes, cost.total_bytes)]
            rows.append([name, label, f"{series:,}", *times, *memory])
    times = ["seconds", "of which the peer's reading", "series/s", "speed, as a multiple of the peer's"]
    show_table(["case", "side", "series", *times, "driver GiB", "all GiB"], rows)
    print(f"Data: {args.job or 'a synthetic chain'}. Settings: {' '.join(args.sets) or 'the defaults'}.")
    print(f"Peers: {told['versions']}; NHITS takes {args.nhits_steps:,} steps.")
    show_hardware()


if __name__ == "__main__":
    main()
