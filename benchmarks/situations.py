"""How often forecasts are right in random compositions of situations. It runs in this process, without Ray.

    python benchmarks/situations.py FIRST LAST [--set KEY=YAML]...

Each seed from FIRST to LAST gives a job with known demand, and named slices: some series in some periods of
the horizon. The models are `[ets]` unless `--set` says otherwise. A slice is right if the sum of its means is

- within 20% of its true demand, or
- within what its history could show, which is 2.5 standard errors, or
- where nothing can sell, under 10% of what those series usually sell in such periods.

The standard error is that of a forecaster who is told which situations hold, but not their sizes. Each size
is a ratio of sales to demand: a series' level from its last 56 days, 13 weeks or 6 months of ordinary trade
since it last shifted, and each effect from the periods in which it acted before. Their errors follow from
the known variance of sales, and are added as if independent. A normal error passes 2.5 of them once in 80.
A series borrows from others only for an effect that its own history lacks. A slice is left out if no series'
history shows an effect in it, and all slices of a job that fails are wrong.
"""

from __future__ import annotations

import argparse
import json
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from compositions import compose
from measure import show_table
from world import Slice, World

from rayforecast import Job, open_run
from rayforecast.pipeline import commands, connection

TOLERANCE, STANDARD_ERRORS, SHARE_OF_USUAL = 0.2, 2.5, 0.1


@dataclass
class Verdict:
    seed: int
    name: str
    about: str
    ratio: float
    """The forecast over true demand, or over usual sales where nothing can sell."""
    target: int
    allowed: float

    @property
    def right(self) -> bool:
        return bool(abs(self.ratio - self.target) <= self.allowed)

    def __str__(self) -> str:
        basis = "demand" if self.target else "usual sales, where none can sell"
        return (
            f"seed {self.seed}, {self.name}: {self.ratio:.2f} of {basis}, "
            f"allowed ±{self.allowed:.2f} ({self.about})"
        )


def forecast(world: World, sets: Sequence[str]) -> np.ndarray:
    """The published means, as series by step. A series that is left out has 0."""
    sales, known, data = world.tables()
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        sales.to_parquet(folder / "sales.parquet", index=False)
        known.to_parquet(folder / "known.parquet", index=False)
        data |= {"sales": "sales.parquet", "tables": ["known.parquet"] if world.known else []}
        settings = {"data": data, "horizon": world.horizon, "models": ["ets"], "output": "output"}
        (folder / "job.yaml").write_text(json.dumps(settings | {"cutoff": str(sales.date.max())}))
        job = Job.load(folder / "job.yaml", sets)
        run = commands.run(job, commands.Progress(silent=True), force=True, connect=connection.inline)
        table = open_run(run.output, run.run_id).forecasts()
    store, item = (table[key].astype(str).str[1:].astype(int) for key in ("store", "item"))
    means = np.zeros((len(world.item), world.horizon))
    means[store * (world.item.max() + 1) + item, table["step"] - 1] = table["mean"]
    return means


def standard_error(world: World, piece: Slice) -> float:
    """Of the slice's sum, in units. It is infinite if the history cannot show an effect in it."""
    ahead = world.demand[:, world.past :] * np.outer(piece.rows, piece.steps)
    demand = np.where(world.odd, 0, world.demand)[:, : world.past]
    noise = demand + (world.spread * demand) ** 2
    variance = 0.0
    for row in np.flatnonzero(ahead.any(axis=1)):
        traded = np.flatnonzero(demand[row])
        level = traded[traded >= world.since[row]][-world.recent :]
        if not len(level):
            return np.inf
        variance += (ahead[row].sum() / demand[row, level].sum()) ** 2 * noise[row, level].sum()
    for evidence in world.evidence:
        acts = evidence.links.any(axis=1) & piece.steps & (evidence.rows & piece.rows).any()
        begun = demand[evidence.rows].sum(axis=0).cumsum() > 0
        if not (evidence.links[acts] & begun).any(axis=1).all():
            return np.inf
        units = ahead * np.outer(evidence.rows, evidence.links.any(axis=1))
        seen = demand @ evidence.links.T
        borrowed, pooled = np.where(seen > 0, 0, units).sum(axis=0), seen[evidence.rows].sum(axis=0)
        if borrowed[pooled == 0].any():
            return np.inf
        # How far one more unit sold in each period would move the slice's forecast.
        pull = (units / np.where(seen > 0, seen, np.inf)) @ evidence.links
        pull[evidence.rows] += (borrowed / np.where(pooled > 0, pooled, np.inf)) @ evidence.links
        variance += evidence.gain**2 * (pull**2 * noise).sum()
    return float(np.sqrt(variance))


def verdicts(seed: int, world: World, means: np.ndarray) -> list[Verdict]:
    found = []
    for piece in world.slices:
        cells, error = np.ix_(piece.rows, piece.steps), standard_error(world, piece)
        if np.isinf(error):
            continue
        demand, usual = (values[:, world.past :][cells].sum() for values in (world.demand, world.usual))
        allowed = max(TOLERANCE, STANDARD_ERRORS * error / demand) if demand else SHARE_OF_USUAL
        about = (
            f"{piece.rows.sum()} of {len(piece.rows)} series, {piece.steps.sum()} steps, {demand:,.0f} units;"
            f" {world.past} {world.frequency}s with {' + '.join(world.names)}"
        )
        ratio = means[cells].sum() / (demand or usual)
        found.append(Verdict(seed, piece.name, about, ratio, int(demand > 0), allowed))
    return found


def judge(seed: int, sets: Sequence[str] = ()) -> list[Verdict]:
    world = compose(seed)
    try:
        means = forecast(world, sets)
    except Exception as error:
        print(f"seed {seed} failed: {type(error).__name__}: {error}", flush=True)
        means = np.full((len(world.item), world.horizon), np.nan)
    return verdicts(seed, world, means)


def summary(name: str, found: list[Verdict]) -> list[str | int]:
    right, wider = np.mean([(one.right, one.allowed > TOLERANCE) for one in found], axis=0)
    return [name, len(found), f"{right:.1%}", f"{wider:.0%}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("first", type=int)
    parser.add_argument("last", type=int)
    parser.add_argument("--set", action="append", default=[], dest="sets", metavar="KEY=YAML")
    args = parser.parse_args()
    if not 0 <= args.first <= args.last:
        parser.error("Seeds start at 0, and FIRST may not be above LAST.")
    found = []
    for seed in range(args.first, args.last + 1):
        for verdict in judge(seed, args.sets):
            found.append(verdict)
            if not verdict.right:
                print(verdict, flush=True)
    print()
    names = sorted({one.name for one in found})
    rows = [summary(name, [one for one in found if one.name == name]) for name in names]
    show_table(["situation", "slices", "right", "allowed over 20%"], [*rows, summary("all", found)])


if __name__ == "__main__":
    main()
