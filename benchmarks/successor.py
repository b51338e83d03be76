"""How far `data.assortment.replaces` leaves new codes from the forecast without the change of code.

    python benchmarks/successor.py FOLDER --data DATA [--later DATE]

DATA holds a job.yaml with one key, CSV sales, and an assortment whose `like` column names each new code's old
one. FOLDER takes the outputs. `--later` is a cutoff after the change, for `predict`.
"""

from __future__ import annotations

import argparse
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
from measure import emptied, show_table
from planning import publish

from rayforecast import Job, Run
from rayforecast.pipeline import commands


def gaps(found: Run, plain: Run, job: Job, old_codes: dict[str, str]) -> list[str]:
    """The largest gap of any renamed item, for the mean and p90: over the horizon, and in one period."""
    rows, key = found.forecasts(), job.data.keys[0]
    rows = rows[rows[key].isin([*old_codes, *old_codes.values()]) & (rows["mean"] > 0)]
    both = rows.replace({key: old_codes}).merge(plain.forecasts(), on=[key, job.data.date])
    return [
        f"{(table[f'{name}_x'] / table[f'{name}_y'] - 1).abs().max():.1%}"
        for table in (both.groupby(key).sum(numeric_only=True), both)
        for name in ("mean", "p90")
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--later")
    given = parser.parse_args()
    folder, path = emptied(given.folder), given.data / "job.yaml"
    job = Job.load(path)
    assert job.data.assortment
    key, column = job.data.keys[0], job.data.assortment.like
    old_codes = pd.read_csv(job.data.assortment.table, dtype=str).set_index(key)[column].dropna().to_dict()
    pd.read_csv(job.data.sales, dtype={key: str}).replace({key: old_codes}).to_csv(
        folder / "sales.csv", index=False
    )
    renamed = {"data.assortment.like": None, "data.assortment.replaces": column}
    unchanged = {"data.assortment": None, "data.sales": str(folder.resolve() / "sales.csv")}

    def made(command: Any, name: str, settings: dict[str, Any]) -> Run:
        return publish(command, Job.load(path, settings | {"output": str(folder.resolve() / name)}))

    plain = made(commands.run, "plain", unchanged)
    reuse = partial(commands.predict, source=plain.id)
    cases = {
        "Trained anew": (made(commands.run, "renamed", renamed), plain),
        "The same models": (made(reuse, "plain", renamed), plain),
        "No change of code, another seed": (made(commands.run, "seed", unchanged | {"seed": 1}), plain),
    }
    if given.later:
        later = {"cutoff": given.later}
        plain = made(reuse, "plain", unchanged | later)
        cases["Trained anew, later"] = made(commands.predict, "renamed", renamed | later), plain
        cases["The same models, later"] = made(reuse, "plain", renamed | later), plain
    header = ["", "Mean, horizon", "p90, horizon", "Mean, one period", "p90, one period"]
    show_table(header, [[name, *gaps(*runs, job, old_codes)] for name, runs in cases.items()])


if __name__ == "__main__":
    main()
