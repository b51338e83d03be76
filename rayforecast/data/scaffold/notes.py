"""What `init` tells the user: the totals that it read, its guesses, and what more the job could use."""

from __future__ import annotations

import math
from typing import Any

import pandas as pd

from rayforecast.data.ingest.findings import as_date, counted, quoted
from rayforecast.data.readers.header import folded
from rayforecast.data.scaffold import names
from rayforecast.data.scaffold.preview import TablePreview
from rayforecast.data.scaffold.sample import TableSample
from rayforecast.job.data import DataSpec
from rayforecast.panel.dataset import Dataset

_SENTENCES = {
    "date": "The date is {}.",
    "keys": "A series is named by {}.",
    "target": "The column to forecast is {}.",
    "static": "Fixed for a series: {}.",
    "known": "Known ahead, through the horizon: {}.",
    "observed": "Known only for the past, as they end before the horizon does: {}.",
    "sparse": "Listed only where they change or happen, so taken as complete through the horizon: {}.",
    "fill": "Gaps are filled in {}: a price is carried forward, and an offer or an event is absent.",
    "price": "The selling price is {}: a higher one never raises a forecast.",
    "open": "Nothing can be sold where {} is false or 0.",
    "in_stock": "An item is out of stock where {} is false, 0 or less.",
    "group": "Series bear on each other within each {}.",
    "categories": "The product tree, coarse to fine, is {}.",
    "brand": "The brand is {}.",
    "location": "The latitude and longitude are {}.",
}
_LARGEST_SHOWN = 3


def totals(dataset: Dataset, sample: TableSample, spec: DataSpec) -> list[str]:
    timeline, total = dataset.timeline, _amount(sum(dataset.period_sales))
    span = f"{timeline.start} to {timeline.cutoff}"
    # Where ingest left many rows out, the sample's sums would not be the job's.
    alike = math.isclose(sample.rows[spec.target].sum(), sum(dataset.period_sales), rel_tol=0.01)
    largest = _largest(sample.rows, spec) if alike and not spec.merge_similar_keys else ""
    return [f"Read {dataset.series:,} series, {span}, {total} in all.{largest}"]


def sample_totals(sample: TableSample, spec: DataSpec) -> list[str]:
    rows = sample.rows
    series = rows.groupby(spec.keys, observed=True).ngroups
    span = f"{as_date(rows[spec.date].min())} to {as_date(rows[spec.date].max())}"
    start = "Read" if sample.complete else f"A sample of {counted(len(rows), 'row')} has"
    return [f"{start} {series:,} series, {span}, {_amount(rows[spec.target].sum())} in all."]


def _amount(total: float) -> str:
    return f"{total:,.{0 if float(total).is_integer() else 2}f}"


def _largest(rows: pd.DataFrame, spec: DataSpec) -> str:
    sums = rows.groupby(spec.keys, observed=True, as_index=False)[spec.target].sum()
    top = sums.nlargest(_LARGEST_SHOWN, spec.target).itertuples(index=False)
    shown = [f"{' / '.join(map(str, keys))!r} {_amount(total)}" for *keys, total in top]
    return f" The largest: {', '.join(shown)}." if len(shown) > 1 else ""


def guesses(job: dict[str, Any], given: set[str]) -> list[str]:
    data, sentences = job["data"], []
    for key, sentence in _SENTENCES.items():
        if key not in given and (value := data.get(key)):
            sentences.append(sentence.format(quoted([value] if isinstance(value, str) else value)))
    if not data["keys"]:
        sentences.append("No column names a series, so there is one.")
    for columns in data["ranges"]:
        until = repr(columns["end"]) if "end" in columns else "the next row"
        sentences.append(f"A row with {columns['start']!r} holds from that date until {until}.")
    if listing := data["assortment"]:
        sentences.append(
            f"{listing['table']} is the assortment: its series are forecast, and are 0 outside its dates."
        )
    unit = str(data["frequency"]).replace("four_week", "four-week period")
    sentences.append(f"A period is one {unit}.")
    if "horizon" not in given:
        sentences.append(f"The horizon is {counted(job['horizon'], unit)}.")
    return sentences


def unused(job: dict[str, Any], previews: list[TablePreview], used: list[str]) -> list[str]:
    """`used` has the columns that only date or join a table."""
    spec = DataSpec(**job["data"])
    taken = {
        folded(name) for name in [spec.date, spec.target, *spec.keys, *spec.varying, *spec.attributes, *used]
    }
    left = [(preview, name) for preview in previews for name in preview.values if folded(name) not in taken]
    if spec.format.layout == "column_per_series":
        left = [
            (preview, name)
            for preview, name in left
            if preview is not previews[0] or name in spec.format.ignore
        ]
    personal = dict.fromkeys(name for preview, name in left if preview.is_personal(name))
    others = dict.fromkeys(name for _, name in left if name not in personal)
    sentences = [f"Columns that are not used: {quoted(others)}."] * bool(others)
    sentences += [f"Columns about people are never used: {quoted(personal)}."] * bool(personal)
    lifetimes = [
        name
        for name in others
        if names.suggests(name, f"{names.LISTED}|{names.DELISTED}") and name not in previews[0].values
    ]
    if lifetimes and not spec.assortment:
        sentences.append(
            f"With {quoted(lifetimes)} in data.assortment, new series are forecast and old ones retired."
        )
    return sentences


def suggestions(job: dict[str, Any]) -> list[str]:
    data = job["data"]
    covariates = [*data["known"], *data["observed"]]
    sentences = [
        f"{name!r} is an ordinary covariate. Turned round, so that 0 means closed or out of stock, it "
        "could be data.open or data.in_stock."
        for name in covariates
        if names.is_inverted_flag(name)
    ]
    if not any(names.suggests(name, names.EVENT) for name in data["known"]):
        sentences.append("To add public holidays, set data.holidays to a country or region, such as US-CA.")
    return sentences
