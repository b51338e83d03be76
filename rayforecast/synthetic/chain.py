"""Writing a synthetic chain and its job file, a few million values at a time."""

from __future__ import annotations

import os
import re
from collections.abc import Iterable, Iterator
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from rayforecast.errors import JobError
from rayforecast.job.amend import amend
from rayforecast.job.limits import MAX_SPAN_DAYS
from rayforecast.job.locations import absolute, check_address
from rayforecast.job.schema import MAX_SEED, parse_job
from rayforecast.platform.runtime.progress import Progress, Update
from rayforecast.platform.storage.folder import Folder
from rayforecast.synthetic import availability as planted
from rayforecast.synthetic.demand import (
    FAMILY,
    Items,
    draw_demand,
    item_table,
    make_items,
    price_table,
    sales_table,
)
from rayforecast.synthetic.world import World, make_world, world_tables

CHUNK_VALUES = 2_000_000
FILE_ROWS = 2_000_000
"""A file is closed once it has this many rows."""
MAX_COUNT = 1_000_000
"""Of stores, and of items."""

JOB = "job.yaml"
MARKER = ".synthetic.json"
"""Says that the folder's tables are this module's to replace."""
_FOLDERS = ("sales", "items", "prices")
_FILES = (JOB, "stores.parquet", "calendar.parquet", "epidemic.parquet")
_AVAILABILITY_FOLDERS, _HOURS = ("stock", "assortment"), "hours.parquet"
_PART = re.compile(r"part-\d{5,}\.parquet")
_JOB_TEXT = """\
# A synthetic chain: {stores:,} stores, {items:,} items, {days:,} days, seed {seed}.
data:
  sales: sales
  tables: [items, stores.parquet, prices, calendar.parquet, epidemic.parquet{tables}]
  date: date
  keys: [store, item]
  target: units
  frequency: day
  missing: zero                     # a day with no row had no sale
  static: [state]
  known: [price, promo, holiday]    # known through the horizon
  events: [new_cases]               # an epidemic, known up to the cutoff
  group: [store]
  categories: [category, dept]
  brand: brand
  location: [latitude, longitude]
{keys}horizon: {horizon}
aggregates: [[], [store]]           # the chain's total, and each store's
output: forecasts
"""
_AVAILABILITY_TEXT = {
    "tables": f", {_HOURS}, stock",
    "keys": """\
  open: open                        # refits, past and planned
  in_stock: in_stock                # sales on an empty shelf are not demand
  assortment: {table: assortment, start: start, end: end, like: like}
""",
}


@dataclass(frozen=True)
class ChainSize:
    stores: int
    items: int
    days: int
    seed: int
    horizon: int
    availability: bool

    @property
    def folders(self) -> tuple[str, ...]:
        return _FOLDERS + _AVAILABILITY_FOLDERS * self.availability

    @property
    def names(self) -> tuple[str, ...]:
        """Of all its files and folders."""
        return _FILES + (_HOURS,) * self.availability + self.folders


def generate(
    folder: str | os.PathLike[str],
    stores: int,
    items: int,
    days: int,
    seed: int = 0,
    horizon: int = 28,
    *,
    availability: bool = True,
    overrides: Iterable[str] = (),
    progress: Progress | None = None,
) -> Path | str:
    """Write the chain and return its job file: a `Path`, or an address if `folder` is on S3.

    `overrides` are written into the job file. A chain that is already there as asked is left untouched.
    Without `availability`, no store closes and no shelf is empty, and the job declares no assortment.
    """
    root, overrides = _root(folder), list(overrides)
    location, shape = (root / JOB).uri, ChainSize(stores, items, days, seed, horizon, availability)
    _check_sizes(shape)
    added = {name: text * availability for name, text in _AVAILABILITY_TEXT.items()}
    text = _JOB_TEXT.format(**asdict(shape), **added)
    parse_job(text.encode(), location, overrides)
    marker = {"shape": asdict(shape), "job": amend(text, overrides)}
    found = _read_marker(root)
    if found != marker or not all(map(root.exists, shape.names)):
        _clear(root, found, shape)
        root.write_json(MARKER, marker)
        with (progress or Progress(silent=True)).step(
            "Generating a synthetic chain", stores * items
        ) as update:
            _write_tables(root, shape, update)
        # Written last, so a chain with a job file is whole.
        root.write_bytes(JOB, str(marker["job"]).encode())
    return location if root.on_s3 else Path(location)


def _root(folder: str | os.PathLike[str]) -> Folder:
    try:
        location = absolute(check_address(os.fspath(folder)), "")
    except ValueError as error:
        raise JobError(f"The chain's folder: {error}") from None
    if os.path.isfile(location):
        raise JobError(f"{location} is a file. Give a new or empty folder for the chain.")
    return Folder(location)


def _check_sizes(shape: ChainSize) -> None:
    limits = {
        "stores": (1, MAX_COUNT),
        "items": (1, MAX_COUNT),
        "days": (1, MAX_SPAN_DAYS),
        "seed": (0, MAX_SEED),
    }
    for name, (low, high) in limits.items():
        if not low <= (value := getattr(shape, name)) <= high:
            raise JobError(f"--{name} should be from {low} to {high:,}, but is {value:,}.")


def _read_marker(root: Folder) -> dict[str, Any]:
    try:
        marker = root.read_json(MARKER)
    except (FileNotFoundError, ValueError):
        return {}
    return marker if isinstance(marker, dict) else {}


def _clear(root: Folder, marker: dict[str, Any], shape: ChainSize) -> None:
    """Remove an earlier chain, unless anything in the way is the user's."""
    earlier = replace(shape, availability=bool(marker.get("shape", {}).get("availability")))
    if marker:
        foreign = [
            f"{f}/{name}" for f in earlier.folders for name in (root / f).names() if not _PART.fullmatch(name)
        ]
        foreign += [name for name in shape.names if name not in earlier.names and root.exists(name)]
        if root.exists(JOB) and root.read_bytes(JOB) != str(marker.get("job")).encode():
            foreign.append(f"an edited {JOB}")
    else:
        foreign = [name for name in (*shape.names, "forecasts") if root.exists(name)]
    if foreign:
        raise JobError(
            f"{root.uri} holds {', '.join(foreign[:5])}, which a synthetic chain would overwrite. "
            "Choose a new or empty folder."
        )
    root.remove_file(JOB)
    if earlier.availability:
        root.remove_file(_HOURS)
    for name in earlier.folders:
        (root / name).remove()


def _write_tables(root: Folder, shape: ChainSize, update: Update) -> None:
    rng = np.random.default_rng(shape.seed)
    world = make_world(shape.stores, shape.days, shape.horizon, rng)
    for name, table in world_tables(world).items():
        root.write_table(f"{name}.parquet", table)
    parts, done = {name: _Parts(root / name) for name in shape.folders}, 0
    if shape.availability:
        chance = np.random.default_rng([shape.seed, 1])
        is_open = planted.opening_days(world, chance)
        root.write_table(_HOURS, planted.hours_table(is_open, world))
    for items in _item_ranges(shape.items, world, rng):
        if shape.availability:
            items = planted.with_planned_changes(items, world)
            parts["assortment"].add(planted.assortment_table(items, world))
        parts["items"].add(item_table(items))
        parts["prices"].add(price_table(items, world))
        for stores in _ranges(shape.stores, max(CHUNK_VALUES // items.rate.size, 1)):
            units = draw_demand(items, world, stores, rng)
            if shape.availability:
                units *= is_open[stores, None, : shape.days]
                parts["stock"].add(planted.empty_shelves(units, items, world, stores, chance))
            parts["sales"].add(sales_table(units, items, world, stores))
            done += len(stores) * len(items.numbers)
            update(done)
    for pending in parts.values():
        pending.flush()


def _item_ranges(count: int, world: World, rng: np.random.Generator) -> Iterator[Items]:
    whole_families = max(CHUNK_VALUES // len(world.dates) // FAMILY, 1) * FAMILY
    return (make_items(numbers, world, rng) for numbers in _ranges(count, whole_families))


def _ranges(count: int, size: int) -> Iterator[np.ndarray]:
    return (np.arange(start, min(start + size, count)) for start in range(0, count, size))


class _Parts:
    """Gathers tables into numbered Parquet files."""

    def __init__(self, folder: Folder) -> None:
        self.folder, self.written = folder, 0
        self.tables: list[pa.Table] = []

    def add(self, table: pa.Table) -> None:
        self.tables.append(table)
        if sum(map(len, self.tables)) >= FILE_ROWS:
            self.flush()

    def flush(self) -> None:
        if self.tables:
            table = pa.concat_tables(self.tables).unify_dictionaries()
            # Without Arrow's own schema, readers see the coded keys as plain text.
            self.folder.write_table(f"part-{self.written:05d}.parquet", table, store_schema=False)
            self.tables, self.written = [], self.written + 1
