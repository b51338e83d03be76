"""Measures `scenario`, `explain`, `lead_times`, `orders` and `view`.

    python benchmarks/planning.py truth FOLDER [--set KEY=YAML]...
    python benchmarks/planning.py prices FOLDER --data DATA [--set KEY=YAML]...
    python benchmarks/planning.py cost FOLDER [--items N] [--set KEY=YAML]...
    python benchmarks/planning.py night FOLDER [--items N] [--set KEY=YAML]...
    python benchmarks/planning.py view FOLDER

truth   The elasticity and the lift that come back from a synthetic chain whose true ones are known.
prices  How many forecasts rise with their price. DATA holds a job.yaml with a `price`, and origins.json.
cost    CPU seconds at 100,000 synthetic series. Commands run in this process, so Ray's start is not counted.
night   The same, for `predict` with an override for every tenth series, weekly rollups and orders.
view    The server's time and memory on a million series. A run of `ets` on 100,000 has its files repeated
        ten times under other stores' names.

FOLDER takes the chains and the outputs.
"""

from __future__ import annotations

import argparse
import json
import re
import shutil
import signal
import subprocess
import sys
import time
import urllib.parse
import urllib.request
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import psutil
import pyarrow.compute as pc
import pyarrow.parquet as pq
import yaml
from measure import GIB, emptied, show_hardware, show_table

from rayforecast import Job, Run, open_run, scenario
from rayforecast.api import prepare
from rayforecast.forecasting.final import part_name, write_part
from rayforecast.job.columns import EXCEPTIONS
from rayforecast.pipeline import commands, connection
from rayforecast.planning import history
from rayforecast.platform.runtime.progress import Progress
from rayforecast.platform.storage.folder import Folder
from rayforecast.synthetic.chain import generate

ELASTICITY, LIFT, COPIES = 1.8, 1.4, 10
NUMBERS = ["mean", "p10", "p50", "p90"]


def publish(command: Callable[..., Any], job: Job, **changed: Any) -> Run:
    job = prepare(job.model_copy(update=changed))
    done = command(job, Progress(silent=True), force=True, connect=connection.inline)
    return Run(done.output, done.run_id)


def truth(folder: Path, sets: list[str]) -> None:
    random, stores, items, weeks = np.random.default_rng(0), 4, 50, 56
    promo = (random.random((items, weeks)) < 0.15).repeat(7, axis=1)
    price = random.choice([1, 1, 1, 0.85, 1.15], (items, weeks)).repeat(7, axis=1) * np.where(promo, 0.9, 1)
    drift = np.exp(random.normal(0, 0.02, (items, 7 * weeks)).cumsum(axis=1))
    rate = random.lognormal(1.5, 1, (stores, items, 1)) * drift * price**-ELASTICITY * LIFT**promo
    units = random.poisson(rate * random.gamma(10, 0.1, rate.shape)).astype(float)
    units[..., -28:] = np.nan
    index = pd.MultiIndex.from_product(
        [range(stores), range(items), pd.date_range("2024-01-01", periods=7 * weeks)]
    )
    table = index.to_frame(False, ["store", "item", "date"]).assign(
        units=units.ravel(), price=np.tile(4 * price.ravel(), stores), promo=np.tile(promo.ravel(), stores)
    )
    place, keys = emptied(folder / "truth"), ["store", "item"]
    table.to_parquet(place / "sales.parquet")
    data = {"sales": "sales.parquet", "date": "date", "keys": keys, "target": "units", "price": "price"}
    settings = {"data": data | {"known": ["price", "promo"]}, "horizon": 28, "explain": ["promo", "price"]}
    (place / "job.yaml").write_text(yaml.safe_dump(settings | {"output": "out"}))
    job, plan = Job.load(place / "job.yaml", sets), table[table["units"].isna()].drop(columns="units")
    drivers = publish(commands.run, job).drivers().merge(plan, on=[*keys, "date"], suffixes=("", " plan"))
    total = {
        name: scenario(job, changes, name=name, quiet=True)["mean"].sum()
        for name, changes in [
            ("dear", pd.DataFrame({"price": [4.4]})),
            ("cheap", pd.DataFrame({"price": [3.6]})),
            ("on", pd.DataFrame({"promo": [1]})),
            ("off", pd.DataFrame({"promo": [0]})),
        ]
    }
    promoted, cut = drivers[drivers["promo plan"]], drivers[np.isclose(drivers["price plan"], 4 * 0.85)]
    of_price = np.log(1 + cut["price"].sum() / cut["base"].sum()) / -np.log(0.85)
    found = {
        "true": (ELASTICITY, LIFT - 1),
        "scenario": (
            np.log(total["cheap"] / total["dear"]) / np.log(4.4 / 3.6),
            total["on"] / total["off"] - 1,
        ),
        "explain": (of_price, promoted["promo"].sum() / promoted["base"].sum()),
    }
    show_table(
        ["", "elasticity", "lift"], [[name, f"{a:.2f}", f"{b:+.1%}"] for name, (a, b) in found.items()]
    )


def prices(folder: Path, sets: list[str], data: Path) -> None:
    cutoff, output = json.loads((data / "origins.json").read_text())[-1], emptied(folder / "prices")
    job = Job.load(data / "job.yaml", ["data.price=price", *sets, f"cutoff={cutoff}", f"output={output}"])
    before, rows, date = publish(commands.run, job).forecasts(), [], job.data.date
    (file,) = [each for each in job.data.tables if "price" in pq.read_schema(each).names]
    for rise in (0.01, 0.1, 0.5):
        plan = pd.read_parquet(file)
        ahead = pd.to_datetime(plan[date]) > cutoff
        plan["price"] *= 1 + rise * (ahead & (np.random.default_rng(0).random(len(plan)) < 0.5))
        tables = [plan if each == file else each for each in job.data.tables]
        changed = Job(**job.model_dump() | {"data": job.data.model_dump() | {"tables": tables}})
        after = publish(commands.predict, changed).forecasts()
        # Rivals may gain, so only the rows whose own price rose are counted.
        named = [column for column in (*job.data.keys, date) if column in plan]
        raised = plan.loc[plan["price"] > pd.read_parquet(file)["price"], named].astype(str)
        dearer = pd.MultiIndex.from_frame(after[named].astype(str)).isin(pd.MultiIndex.from_frame(raised))
        rising = (after[NUMBERS] > before[NUMBERS]).any(axis=1)[dearer].sum()
        rows.append(
            [f"{rise:.0%}", dearer.sum(), rising, f"{after['mean'].sum() / before['mean'].sum() - 1:+.1%}"]
        )
    show_table(["rise in half the prices", "dearer rows", "those that rose", "total"], rows)


def cpu_seconds(work: Callable[[], Any]) -> float:
    started = time.process_time()
    work()
    return time.process_time() - started


def cost(folder: Path, sets: list[str], items: int) -> None:
    path = generate(folder / "chain", stores=10, items=items, days=180, horizon=28)
    job = Job.load(path, ["data.price=price", *sets, f"output={emptied(folder / 'cost')}"])
    publish(commands.run, job)
    predict = partial(publish, commands.predict, job)
    seconds = {"predict": cpu_seconds(predict)}
    timings = open_run(job.output).manifest["timings"]
    seconds["with lead_times: [7, 28]"] = cpu_seconds(partial(predict, lead_times=[7, 28]))
    both = partial(predict, lead_times=[7, 28], explain=["promo", "price"])
    seconds["and explain: [promo, price]"] = cpu_seconds(both)
    changes = pd.DataFrame({"item": ["I00042"], "promo": [1]})
    seconds["scenario on one item"] = cpu_seconds(
        partial(scenario, job, changes, name="one item", quiet=True)
    )
    rows = [[name, f"{each:.1f}", f"{each / seconds['predict']:.2f}"] for name, each in seconds.items()]
    show_table(["", "CPU seconds", "of predict"], rows)
    run = open_run(job.output)
    explained = {name: run.manifest["timings"][name] for name in ("forecast", "explain")}
    print(f"Wall seconds of predict's stages: {timings}\nWith explain: {explained}\n")
    parts = ["forecasts", "lead_times", "drivers", history.FOLDER, "inputs"]
    sizes = [sum(file.stat().st_size for file in Path(run.path, name).rglob("*")) for name in parts]
    show_table(
        ["folder", "MB"], [[name, f"{size / 1e6:.1f}"] for name, size in zip(parts, sizes, strict=True)]
    )


def night(folder: Path, sets: list[str], items: int) -> None:
    path = generate(folder / "chain", stores=10, items=items, days=180, horizon=28)
    job = Job.load(path, ["data.price=price", *sets, f"output={emptied(folder / 'night')}"])
    rows = publish(commands.run, job).forecasts()
    series, random = (
        rows.loc[rows["step"] == 2, [*job.data.keys, job.data.date, "mean"]],
        np.random.default_rng(0),
    )
    units = np.ceil(series.pop("mean") * random.uniform(0, 6, len(series)))
    tables = {
        "overrides": series.assign(add=units).iloc[::10],
        "stock": series[job.data.keys].assign(on_hand=units),
        "arriving": series.assign(units=units).iloc[::2],
    }
    for name, table in tables.items():
        table.to_csv(folder / f"{name}.csv", index=False)
    files = {name: str(folder / f"{name}.csv") for name in tables}
    keys = {"overrides": files.pop("overrides"), "rollups": ["week"]}
    orders = files | {"lead_time": 2, "review": 3, "service_level": 0.95}
    planned = Job(**job.model_dump() | keys | {"orders": orders})
    before, after = (cpu_seconds(partial(publish, commands.predict, each)) for each in (job, planned))
    print(f"{len(series):,} series, {len(tables['overrides']):,} overrides.\n")
    show_table(
        ["predict", "with all three", "added"],
        [[f"{before:.1f}", f"{after:.1f}", f"{after / before - 1:.0%}"]],
    )


def million(folder: Path) -> Path:
    """The job file of a run in the product's own layout, with each of ten stores ten times."""
    path = generate(folder / "chain", stores=10, items=10_000, days=180, horizon=28)
    job = Job.load(path, ["models=[ets]", "backtest.origins=1", f"output={emptied(folder / 'source')}"])
    publish(commands.run, job)
    scenario(job, pd.DataFrame({"item": ["I00042"], "promo": [1]}), name="one item", quiet=True)
    source, output = open_run(job.output), emptied(folder / "view")
    target, manifest = output / "runs" / source.id, source.manifest
    shutil.copytree(Path(source.path, "details", "levels"), target / "details" / "levels")
    shutil.copy(Path(source.path, history.DATES), target / history.DATES)
    listed = source.exceptions()
    copies = pd.concat(listed.assign(store=listed["store"] + f"-{copy}") for copy in range(COPIES))
    copies.sort_values("units_at_stake", ascending=False).astype({"since": "date32[pyarrow]"}).to_parquet(
        target / EXCEPTIONS, index=False
    )
    pairs = [(Path(source.path, name), target / name) for name in ("forecasts", history.FOLDER)]
    pairs.append(tuple(each / "scenarios" / "one item" / "forecasts" for each in (folder / "source", output)))
    for old, new in pairs:
        files, is_history = sorted(old.glob("*.parquet")), new.name == Path(history.FOLDER).name
        options = {"row_group_size": history.GROUP_ROWS, "use_dictionary": True} if is_history else {}
        for number, file in enumerate(files):
            if not is_history:
                # The viewer finds these rows by position, so their own keys do not matter.
                new.mkdir(parents=True, exist_ok=True)
                for copy in range(COPIES):
                    (new / part_name(copy * len(files) + number)).hardlink_to(file)
                continue
            table, name = pq.ParquetFile(file).read(), history.LABEL + "store"
            for copy in range(COPIES):
                stores = pc.binary_join_element_wise(table[name], str(copy), "-")
                renamed = table.set_column(table.column_names.index(name), name, stores)
                write_part(Folder(str(new)), copy * len(files) + number, renamed, **options)
    shutil.copy(pairs[-1][0].with_name("scenario.json"), pairs[-1][1].parent)
    manifest["counts"]["series"] *= COPIES
    manifest["job"] |= {"aggregates": [], "output": str(output)}
    (target / "manifest.json").write_text(json.dumps(manifest))
    shutil.copy(folder / "source" / "latest.json", output)
    (output / "job.yaml").write_text(yaml.safe_dump(manifest["job"]))
    return output / "job.yaml"


def view(folder: Path, _: list[str]) -> None:
    job = folder / "view" / "job.yaml"
    command = [sys.executable, "-m", "rayforecast", "view", str(job if job.exists() else million(folder))]
    with subprocess.Popen([*command, "--port", "0"], stdout=subprocess.PIPE, text=True) as server:
        address, process = re.findall(r"http://\S+", server.stdout.readline())[0], psutil.Process(server.pid)
        rows = [["start", "", f"{sum(process.cpu_times()[:2]):.2f}"]]

        def measure(paths: list[str], where: dict[str, str], **query: str) -> tuple[float, float]:
            wall, cpu = time.perf_counter(), sum(process.cpu_times()[:2])
            for path in paths:
                text = urllib.parse.urlencode({"where": json.dumps(list(where.items())), **query})
                urllib.request.urlopen(f"{address}{path}?{text}").read()
            return time.perf_counter() - wall, sum(process.cpu_times()[:2]) - cpu

        page = [f"api/{name}" for name in ("curve", "periods", "drivers", "scenarios", "list", "exceptions")]
        first, random = (
            ["api/about", "api/state", "api/runs", "api/list", "api/exceptions"],
            np.random.default_rng(0),
        )
        try:
            drawn = random.integers([1, 0, 1], [11, COPIES, 10_001], (30, 3))
            series = [
                {"store": f"S{store:03d}-{copy}", "item": f"I{item:05d}"} for store, copy, item in drawn
            ]
            found = {
                "the first page": measure(first, {}, by="store"),
                "a store's exceptions": measure(page[-1:], {"store": "S001-1"}),
                "one series, slowest of 30": np.max([measure(page, each) for each in series], axis=0),
                "a search": measure(["api/list"], {}, search="s003 i0042"),
                "a store: chart": measure(page[:1], {"store": "S001-1"}),
                "an item: chart": measure(page[:1], {"item": "I00042"}),
                "the total: chart": measure(page[:1], {}),
                "the total: the rest of its page": measure(page[1:], {}),
                "a store as CSV": measure(["forecasts.csv"], {"store": "S001-1"}),
            }
            peak = re.findall(r"VmHWM:\s+(\d+)", Path(f"/proc/{server.pid}/status").read_text())[0]
        finally:
            server.send_signal(signal.SIGINT)
    rows += [[name, f"{wall:.2f}", f"{cpu:.2f}"] for name, (wall, cpu) in found.items()]
    show_table(["", "wall seconds", "CPU seconds"], rows)
    print(f"Peak memory: {1024 * int(peak) / GIB:.2f} GiB")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("case", choices=["truth", "prices", "cost", "night", "view"])
    parser.add_argument("folder", type=lambda text: Path(text).resolve())
    parser.add_argument("--data", type=Path)
    parser.add_argument("--items", type=int, default=10_000, help="in each of the ten stores of `cost`")
    parser.add_argument("--set", action="append", default=[], dest="sets", metavar="KEY=YAML")
    args = parser.parse_args()
    cases = {
        "truth": truth,
        "prices": partial(prices, data=args.data),
        "cost": partial(cost, items=args.items),
        "night": partial(night, items=args.items),
        "view": view,
    }
    cases[args.case](args.folder, args.sets)
    show_hardware()


if __name__ == "__main__":
    main()
