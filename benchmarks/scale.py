"""Time and memory of the `rayforecast` command on synthetic chains of growing size.

    python benchmarks/scale.py FOLDER [--case NAME]... [--set KEY=YAML]... [--beside CHECKOUT] [--run-only]
                               [--python PEERS/bin/python]

With the default 10,000 items and 180 days, and the transformer unless a case names another model:

    10k, 100k, 1m     1, 10 and 100 stores: `run`, then `predict`
    10k-long          1 store with ten times the history: `run`, then `predict`
    100k-one-group    10 stores, of which 9 form one group: `run`, then `predict`
    20k-auto, 50k-auto  2 and 5 stores, with the default models: `run`, then `predict`
    100k-MODEL        10 stores, with another network or `auto`: `run`

Chains and results are kept in FOLDER, so cases can be run one at a time. The tables show the latest
result of every case that has been run there at these sizes. With --beside, each case is first run with
the code in CHECKOUT, such as one from `git worktree add CHECKOUT COMMIT`. With --python, the
environment of peers.py, mlforecast's LightGBM is trained on a sample, and its prediction is timed too.
"""

from __future__ import annotations

import json
from argparse import Namespace
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from itertools import product
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq
from measure import GIB, arguments, chain, emptied, rayforecast, show_hardware, show_table
from peers import peer

from rayforecast import Job

Results = dict[tuple[str, str], dict[str, Any]]
"""By case and command."""


@dataclass(frozen=True)
class Case:
    stores: int
    model: str = "transformer"
    history: int = 1
    one_group: bool = False
    commands: tuple[str, ...] = ("run", "predict")


CASES = {
    "10k": Case(1),
    "10k-long": Case(1, history=10),
    "100k": Case(10),
    "100k-one-group": Case(10, one_group=True),
    "1m": Case(100),
    "20k-auto": Case(2, "auto"),
    "50k-auto": Case(5, "auto"),
    **{
        f"100k-{name}": Case(10, name, commands=("run",))
        for name in ("pcan", "sdpanet", "stanet", "asfc", "auto")
    },
}
BESIDE, PEER = "-beside", "-mlforecast"
COMPARISONS = {
    **{f"{name}, over the checkout": (name, name + BESIDE) for name in CASES},
    **{f"{name}, over mlforecast": (name, name + PEER) for name in CASES},
    "ten times the series": ("1m", "100k"),
    "ten times the history": ("10k-long", "10k"),
    "90% of the series in one group": ("100k-one-group", "100k"),
}


def one_group(job: Path, place: Path) -> list[str]:
    """Settings that put nine stores in ten into one group, and leave the others a group each."""
    stores = pq.read_table(job.parent / "stores.parquet")["store"]
    zones = [f"zone {max(number - len(stores) * 9 // 10 + 1, 0)}" for number in range(len(stores))]
    pq.write_table(pa.table({"store": stores, "zone": zones}), place / "zones.parquet")
    tables = [*Job.load(job).data.tables, str(place / "zones.parquet")]
    return [f"data.tables={json.dumps(tables)}", "data.group=[zone]"]


def place_of(name: str, args: Namespace) -> Path:
    return args.folder / f"scale-{args.items}x{args.days}" / name


def measure_case(name: str, args: Namespace, checkout: Path | None = None) -> None:
    case, place = CASES[name], emptied(place_of(name + BESIDE * bool(checkout), args))
    job = chain(args.folder, case.stores, args.items, args.days * case.history)
    sets = [f"models=[{case.model}]", *(one_group(job, place) if case.one_group else []), *args.sets]
    for command in case.commands[: 1 if args.run_only else None]:
        cost, manifest = rayforecast(command, job, place, sets, checkout)
        if case.model in manifest["models"]["skipped"]:
            raise SystemExit(f"{case.model} did not run: it {manifest['models']['skipped'][case.model]}.")
        facts = {"series": manifest["counts"]["series"], "stages": manifest["timings"], "sets": args.sets}
        (place / f"{command}.json").write_text(json.dumps(asdict(cost) | facts))


def measure_peer(name: str, args: Namespace) -> None:
    case, place = CASES[name], emptied(place_of(name + PEER, args))
    job = Job.load(chain(args.folder, case.stores, args.items, args.days * case.history), args.sets)
    (place / "job.json").write_text(job.model_dump_json())
    peer(args.python, place, "fit_sample")
    cost = peer(args.python, place, "predict")
    series = json.loads((place / "peer.json").read_text())["rows"]["predict"] // job.horizon
    facts = {"series": series, "stages": {}, "sets": args.sets}
    (place / "predict.json").write_text(json.dumps(asdict(cost) | facts))


def show_costs(results: Results) -> None:
    stages = list(dict.fromkeys(stage for result in results.values() for stage in result["stages"]))
    rows = [
        [
            *key,
            f"{each['series']:,}",
            f"{each['seconds']:,.0f}",
            *(f"{each['stages'][stage]:,.0f}" if stage in each["stages"] else "-" for stage in stages),
            f"{each['seconds'] - sum(each['stages'].values()):,.0f}",
            f"{each['series'] / each['seconds']:,.0f}",
            *(f"{each[size] / GIB:.2f}" for size in ("driver_bytes", "total_bytes")),
            " ".join(each["sets"]) or "-",
        ]
        for key, each in results.items()
    ]
    times = ["seconds", *stages, "start-up and rest"]
    show_table(["case", "command", "series", *times, "series/s", "driver GiB", "all GiB", "--set"], rows)


def pairs(results: Results, comparisons: dict[str, tuple[str, str]]) -> Iterator[tuple[str, str, Any, Any]]:
    """The label, the command and the two results of each comparison that has both, with the same settings."""
    for (label, (above, below)), command in product(comparisons.items(), ("run", "predict")):
        one, other = results.get((above, command)), results.get((below, command))
        if one and other and one["sets"] == other["sets"]:
            yield label, command, one, other


def show_ratios(results: Results) -> None:
    rows = [
        [
            label,
            command,
            *(f"{one[key] / other[key]:.2f}" for key in ("seconds", "driver_bytes", "total_bytes")),
        ]
        for label, command, one, other in pairs(results, COMPARISONS)
    ]
    if rows:
        show_table(["as a multiple", "command", "time", "driver's memory", "all memory"], rows)


def show_growth(results: Results) -> None:
    """What ten times the series do to each stage's time, and to the largest worker of each step."""
    for _, command, large, small in pairs(results, {"": ("1m", "100k")}):
        for key, what, unit in (("stages", "seconds", 1), ("worker_bytes", "largest worker, GiB", GIB)):
            sizes = {name: (small[key].get(name), size) for name, size in large[key].items()}
            rows = [
                [name, f"{a / unit:.2f}", f"{b / unit:.2f}", f"{b / a:.2f}"]
                for name, (a, b) in sizes.items()
                if a
            ]
            show_table(
                [f"{command}: {what}", f"{small['series']:,}", f"{large['series']:,}", "multiple"], rows
            )


def main() -> None:
    parser = arguments(__doc__, CASES)
    parser.add_argument("--beside", type=lambda text: Path(text).resolve(), metavar="CHECKOUT")
    parser.add_argument("--run-only", action="store_true", help="leave out `predict`")
    parser.add_argument("--python", help="the interpreter of the peers' environment")
    args = parser.parse_args()
    if args.beside and not (args.beside / "rayforecast" / "__init__.py").exists():
        parser.error(f"{args.beside} is no checkout of rayforecast.")
    for name in args.case or CASES:
        if args.beside:
            measure_case(name, args, args.beside)
        measure_case(name, args)
        if args.python:
            measure_peer(name, args)
    results = {
        (name, command): json.loads(path.read_text())
        for name in (name + side for name in CASES for side in ("", BESIDE, PEER))
        for command in ("run", "predict")
        if (path := place_of(name, args) / f"{command}.json").exists()
    }
    show_costs(results)
    show_ratios(results)
    show_growth(results)
    print(f"Synthetic chains of {args.items:,} items and {args.days} days. Memory is a sampled peak.")
    show_hardware()


if __name__ == "__main__":
    main()
