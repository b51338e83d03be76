"""Checks on the table of series: keys that look alike, coordinates, weights and regions."""

from __future__ import annotations

from functools import partial

import numpy as np
import pyarrow as pa

from rayforecast.data.ingest.codes import compact, groups, row_at
from rayforecast.data.ingest.dates.holidays import check_regions, region_column
from rayforecast.data.ingest.findings import EXAMPLES, Findings, naming
from rayforecast.data.ingest.series.attributes import Origins
from rayforecast.data.ingest.series.part_findings import Cases, PartFindings
from rayforecast.data.ingest.series.similar_keys import warn_of_similar
from rayforecast.job.data import DataSpec

# In degrees. A store nearer than this to the middle of the chain is never called swapped.
_FAR = 5.0


def check_chain(series: pa.Table, origins: Origins, spec: DataSpec, findings: Findings) -> None:
    """`series` need only have each combination of `checked_columns` once."""
    for key in spec.keys:
        warn_of_similar(compact(series[key]).dictionary, key, findings)
    if _has_places(origins, spec):
        _check_coordinates(series, *origins[spec.location[0]], spec.location, findings)
    check_regions(spec, series, findings)


def checked_columns(origins: Origins, spec: DataSpec) -> list[list[str]]:
    columns = [[name] for name in [*spec.keys, region_column(spec)] if name and name in origins]
    return columns + ([[*origins[spec.location[0]][1], *spec.location]] if _has_places(origins, spec) else [])


def _has_places(origins: Origins, spec: DataSpec) -> bool:
    return bool(spec.location) and all(name in origins for name in spec.location)


def check_part(series: pa.Table, origins: Origins, spec: DataSpec, findings: PartFindings) -> None:
    if (name := spec.weight) and name in origins:
        (location, on), weights = origins[name], _numbers(series[name])
        bad = Cases.of(series, [*on, name], np.flatnonzero((weights < 0) | np.isinf(weights)))
        findings.count("weights", bad, partial(_bad_weights, location))
    if (name := region_column(spec)) and name in origins:
        findings.count("regions", Cases(series[name].null_count), partial(_no_region, name))


def _bad_weights(location: str, cases: Cases) -> Findings:
    text = f"{location}: the weight is negative or not a number for {cases.count:,} series"
    return Findings([f"{text}, such as {cases.example}. Give a weight of zero or more."])


def _no_region(name: str, cases: Cases) -> Findings:
    return Findings(warnings=[f"{cases.count:,} series have no {name!r}, and so no holidays. Fill it in."])


def _numbers(column: pa.ChunkedArray) -> np.ndarray:
    try:
        return column.cast(pa.float64()).to_numpy()
    except pa.ArrowInvalid:
        return np.full(len(column), np.inf)


def _check_coordinates(
    series: pa.Table, location: str, on: list[str], names: list[str], findings: Findings
) -> None:
    shown = list(dict.fromkeys([*on, *names]))
    stores = series.take(groups(series, shown)[1])
    points = np.stack([_numbers(stores[name]) for name in names], axis=1)
    placed = ~np.isnan(points).any(axis=1)
    impossible = (np.abs(points) > [90, 180]).any(axis=1)
    swapped = impossible & (np.abs(points) <= [180, 90]).all(axis=1)
    sound = placed & ~impossible
    far = np.zeros(len(points), bool)
    far[sound], swapped[sound] = _strays(points[sound])

    def say(mask: np.ndarray, into: list[str], fault: str, remedy: str) -> None:
        if len(rows := np.flatnonzero(mask)):
            examples = "; ".join(naming(row_at(stores, row, shown)) for row in rows[:EXAMPLES])
            into.append(f"{location}: {fault} in {len(rows):,} of {len(stores):,} rows: {examples}. {remedy}")

    order = f"data.location is [latitude, longitude]: exchange {names[0]!r} and {names[1]!r} there."
    ranges = "Latitude lies within ±90 degrees and longitude within ±180. Leave an unknown place empty."
    say(swapped, findings.problems, "the coordinates look swapped", order)
    say(impossible & ~swapped, findings.problems, "the coordinates are impossible", ranges)
    say(~placed & ~impossible, findings.warnings, "a coordinate is missing", "These have no place on a map.")
    say(far & ~points.any(axis=1), findings.warnings, "the place is 0, 0", "Leave an unknown place empty.")


def _strays(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The points far from the chain, and those of them that would lie within it if swapped."""
    spots = np.unique(points, axis=0)
    if len(spots) < 3:
        return np.zeros(len(points), bool), np.zeros(len(points), bool)
    middle = np.median(spots, axis=0)
    spread = np.median(np.linalg.norm(spots - middle, axis=1))
    as_given, exchanged = (np.linalg.norm(p - middle, axis=1) for p in (points, points[:, ::-1]))
    far = as_given > max(_FAR, 5 * spread)
    return far, far & (exchanged < as_given / 5) & (exchanged <= 3 * spread + 1)
