"""One synthetic table, written in random dialects, gives one panel."""

import csv
import gzip
import io
import random
import zipfile
from datetime import date, timedelta

import numpy as np
import pytest

from rayforecast.data.ingest.stage import ingest
from rayforecast.job.schema import Job
from rayforecast.platform.runtime.workers import InlineWorkers
from rayforecast.platform.storage.folder import Folder
from rayforecast.platform.storage.shards import read_shard

ITEMS = ["007", "7", "NA", "Crème brûlée", 'a;b,"c"']
DAYS = [date(2024, 2, 1) + timedelta(day) for day in range(36)]
SALES = np.random.default_rng(0).integers(0, 20_000, (len(ITEMS), len(DAYS))) / 8
DATE_FORMS = [
    *(f"{{:{form}}}".format for form in ("%Y-%m-%d", "%d/%m/%Y", "%m/%d/%y", "%d.%m.%Y 23:30", "%Y%m%d")),
    *(f"{{:{form}}}".format for form in ("%d-%b-%y", "%B %d, %Y", "%Y-%m-%dT00:30:00+11:00")),
    lambda day: str((day - date(1899, 12, 30)).days),
]


def number_form(draw):
    decimal, group = draw.choice([(".", ""), (".", ","), (",", ""), (",", "."), (",", "\u00a0"), (".", "'")])
    dress = draw.choice(["{}", "${}", "{} €"])
    return lambda value: dress.format(f"{value:,}".translate({ord("."): decimal, ord(","): group}))


def table(draw, days, as_date, as_number):
    spell = draw.choice([str, str.upper, " {} ".format])
    if draw.random() < 0.25:
        header = [spell("item"), *(as_date(DAYS[day]) for day in days)]
        return [header, *([item, *map(as_number, SALES[i, days])] for i, item in enumerate(ITEMS))]
    rows = [
        [as_date(DAYS[day]), item, as_number(SALES[i, day])] for i, item in enumerate(ITEMS) for day in days
    ]
    draw.shuffle(rows)
    order = draw.sample(range(3), 3)
    return [[row[i] for i in order] for row in [list(map(spell, ["date", "item", "units"])), *rows]]


def decorated(draw, rows):
    rows = list(rows)
    if draw.random() < 0.5:
        rows.insert(draw.randrange(1, len(rows)), [""] * draw.choice([0, len(rows[0])]))
    total = [["Total", *[""] * (len(rows[0]) - 1)]] * draw.randrange(2)
    return draw.choice([[], [["Sales, all stores"], []]]) + rows + total


def write(exports, draw, name, days, as_date):
    form = draw.choice(["csv", "csv", "gz", "zip", "xlsx", "parquet"])
    rows = table(draw, days, as_date, float if form in ("xlsx", "parquet") else number_form(draw))
    if form == "parquet":
        return exports.parquet(
            {column[0]: column[1:] for column in zip(*rows, strict=True)}, f"{name}.parquet"
        )
    if form == "xlsx":
        return exports.workbook(f"{name}.xlsx", Sales=decorated(draw, rows))
    text = io.StringIO()
    quoting, end = draw.choice([csv.QUOTE_ALL, csv.QUOTE_MINIMAL]), draw.choice(["\n", "\r\n"])
    writer = csv.writer(text, delimiter=draw.choice(",;\t|"), quoting=quoting, lineterminator=end)
    writer.writerows(decorated(draw, rows))
    content = text.getvalue().encode(draw.choice(["utf-8", "utf-8-sig", "utf-16", "cp1252"]))
    if form == "zip":
        with zipfile.ZipFile(exports.path(f"{name}.zip"), "w") as archive:
            return archive.writestr("sales.csv", content)
    return exports.text(gzip.compress(content) if form == "gz" else content, f"{name}.{form}")


def panel_of(exports, folder, **data):
    data = {"sales": str(exports.folder), "date": "date", "keys": ["item"], "target": "units", **data}
    job = Job(data=data, horizon=2, output=str(folder / "out"))
    return read_shard(ingest(job, Folder(str(folder / "shards")), InlineWorkers()), 0)


@pytest.mark.parametrize("seed", range(40))
def test_when_a_table_is_written_in_random_dialects_then_the_panel_is_the_same(exports, tmp_path, seed):
    draw = random.Random(seed)
    as_date = draw.choice(DATE_FORMS)
    for name, days in enumerate(np.array_split(np.arange(len(DAYS)), draw.randint(1, 4))):
        write(exports, draw, name, days, as_date)
    panel = panel_of(exports, tmp_path)
    assert panel.timeline.start == DAYS[0]
    found = dict(zip(panel.series["item"].to_pylist(), panel.sales.tolist(), strict=True))
    assert found == dict(zip(ITEMS, SALES.tolist(), strict=True))


def test_when_a_parquet_key_is_an_integer_then_it_joins_the_same_key_in_a_csv(exports, tmp_path):
    exports.parquet({"date": DAYS[:2], "item": [7, 8], "units": [1, 2]})
    (tmp_path / "items.csv").write_text("Item;Colour\n007;grey\n7;red\n8;blue\n")
    series = panel_of(exports, tmp_path, tables=[str(tmp_path / "items.csv")], static=["colour"]).series
    assert series.to_pylist() == [{"item": "7", "colour": "red"}, {"item": "8", "colour": "blue"}]
