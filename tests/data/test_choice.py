from datetime import date

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from rayforecast import DataError
from rayforecast.data.choice.rows import FOR_EVER, SINCE_EVER, Choices
from rayforecast.data.choice.table import read_choices
from rayforecast.data.ingest.dates.periods import Periods
from rayforecast.job.data import DataSpec
from rayforecast.panel.timeline import Timeline

SPEC = {"sales": "sales.csv", "date": "day", "keys": ["store", "item"], "target": "sold", "static": ["size"]}
MARCH = Periods(Timeline("day", date(2024, 3, 1), 10, 40), 0, True)


def read(folder, text, **spec):
    (folder / "rows.csv").write_text(text + "\n")
    return read_file(folder / "rows.csv", **spec)


def read_file(path, **spec):
    return read_choices(str(path), DataSpec(**SPEC | spec), {"units": "number"}, [], "The rows")


def periods_of(table, periods=MARCH):
    choices = table.choices(periods)
    return list(zip(choices.first.tolist(), choices.last.tolist(), strict=True))


@pytest.mark.parametrize("seed", range(20))
def test_when_rows_overlap_at_random_then_the_last_that_fits_holds_as_in_a_plain_loop(seed):
    random, count = np.random.default_rng(seed), seed

    def column(values, size, empty):
        cells = [
            None if random.random() < empty else values[random.integers(len(values))] for _ in range(size)
        ]
        return pa.array(cells, pa.array(values).type)

    def table(size, empty, extra):
        values = {"store": ["a", "b", *extra], "item": ["1", "01", "2"], "size": [0.5, 2.0]}
        return pa.table({name: column(each, size, empty) for name, each in values.items()})

    series, chosen, first = table(12, 0.1, []), table(count, 0.5, ["z"]), random.integers(0, 12, count)
    last, among = first + random.integers(0, 5, count), random.random(count) < 0.8
    fits = np.zeros((count, 12), bool)
    expected = np.full((12, 6), -1)
    for row, wanted in enumerate(chosen.to_pylist()):
        for place, own in enumerate(series.to_pylist()):
            fits[row, place] = all(value in (None, own[name]) for name, value in wanted.items())
            for step in range(6):
                if fits[row, place] and among[row] and first[row] <= 4 + step <= last[row]:
                    expected[place, step] = row
    match = Choices(chosen, first, last).match(series)
    assert match.latest(4, 6, among).tolist() == expected.tolist()
    assert (match.matched.tolist(), match.named.tolist()) == (fits.any(1).tolist(), fits.any(0).tolist())


def test_when_no_column_chooses_then_a_row_holds_for_everything(tmp_path):
    match = read(tmp_path, "units\n3").choices(MARCH).match(pa.table({"store": ["a", "b"]}))
    assert match.latest(0, 3).tolist() == [[0, 0, 0]] * 2


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("start,end,units\n02/03/2024,13/03/2024,1", [(1, 12)]),
        ("From;To;Units\n03/13/2024;04/02/2024;1,5", [(12, 32)]),
        ("day,start,end,units\n2024-03-02,,,1\n,2024-03-04,,1", [(1, 1), (3, FOR_EVER)]),
        ("day,end,units\n2024-03-02,2024-03-03,1\n2024-03-02,,1", [(1, 2), (1, FOR_EVER)]),
        ("end,units\n2024-02-28,1", [(SINCE_EVER, -2)]),
        ("day,units,,\n2024-03-02,1,,\n,1,,", [(1, 1), (SINCE_EVER, FOR_EVER)]),
        (",day,units\n0,2024-03-02,1", [(1, 1)]),
        ("day,units", []),
    ],
)
def test_when_rows_are_dated_in_any_way_then_their_periods_are_found(tmp_path, text, expected):
    assert periods_of(read(tmp_path, text)) == expected


def test_when_only_the_job_knows_the_order_or_the_names_of_dates_then_it_settles_them(tmp_path):
    spec = {"format": {"date_order": "month_first"}, "ranges": [{"start": "von", "end": "bis"}]}
    table = read(tmp_path, "von,bis,units\n03/02/2024,03/09/2024,1", **spec)
    assert periods_of(table) == [(1, 8)]
    assert periods_of(table, Periods(Timeline("week", date(2024, 2, 26), 1, 4), 0, True)) == [(0, 1)]


@pytest.mark.parametrize("suffix", ["csv", "parquet", "xlsx"])
def test_when_the_format_differs_then_the_table_is_the_same(tmp_path, suffix):
    frame = pd.DataFrame({"item": ["007", None], "size": [np.nan, 0.5], "units": [np.nan, 2.5]})
    frame["start"] = pd.to_datetime(["2024-03-03", None])
    path = tmp_path / f"rows.{suffix}"
    getattr(frame, f"to_{suffix.replace('xlsx', 'excel')}")(path)
    table = read_file(path)
    assert table.chosen.to_pydict() == {"item": ["007", None], "size": [None, 0.5]}
    assert (table.values["units"].to_pylist(), table.written("units").to_pylist()) == (
        [None, 2.5],
        [None, "2.5"],
    )
    assert periods_of(table) == [(2, FOR_EVER), (SINCE_EVER, FOR_EVER)]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("stor,units\n,1\na,1", "row 3: 'stor' is not a column.*Did you mean 'store'"),
        ("item,units,\na,1,\nb,1,5", "row 3: column 3 has values but no name"),
        ("start,end,units\n2024-03-05,2024-03-04,1", "row 2: 2024-03-05 to 2024-03-04 ends before it starts"),
        ("day,start,units\n2024-03-05,2024-03-04,1", "row 2: it is dated twice"),
        ("start,end,units\n02/03/2024,03/03/2024,1", "Set data.format.date_order"),
        ("start,end,units\n13/03/2024,03/14/2024,1", "mixes two orders"),
    ],
)
def test_when_a_table_could_be_misread_then_it_is_refused(tmp_path, text, message):
    with pytest.raises(DataError, match=message):
        read(tmp_path, text)


def test_when_a_row_matches_no_series_then_its_number_in_the_file_is_given(tmp_path):
    table = read(tmp_path, "Plan for spring\nstore,size,units\na,,1\n\na,2,1")
    match = table.choices(MARCH).match(pa.table({"store": ["a"], "size": [1.0]}))
    assert "Plan for spring" in table.warnings[0]
    with pytest.raises(DataError, match=r"row 5: no series of the run has store 'a' and size 2\.0"):
        table.refuse_unmatched(match.matched)
