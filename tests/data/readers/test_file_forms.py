import bz2
import gzip
import io
import lzma
import zipfile
from datetime import date, datetime

import pyarrow as pa
import pytest
from openpyxl import load_workbook

from rayforecast.data.readers.source import open_source
from rayforecast.job.data import DataSpec
from rayforecast.platform.runtime.workers import InlineWorkers

CLEAN = "date,item,units\n2024-01-30,Café,2\n2024-01-31,007,3\n"
ROWS = [("2024-01-30", "Café", 2), ("2024-01-31", "007", 3)]


def zipped(files):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return buffer.getvalue()


QUIET = {
    **{
        name: CLEAN.encode(name)
        for name in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
    },
    **{f"delimiter {mark!r}": CLEAN.replace(",", mark) for mark in (";", "\t", "|", ", ")},
    **{
        f"line end {end!r}": CLEAN.replace("\n", end)
        for end in ("\r\n", "\r", "\r\r\n", "\n\n", "\n,,\n", ",\n")
    },
    "no last line end": CLEAN.strip(),
    "sep line": "sep=;\n" + CLEAN.replace(",", ";"),
    "empty rows first": "\n,,\n" + CLEAN,
    "header case": CLEAN.replace("date,item,units", " Date ,ITEM,Units\u00a0"),
    "rows end in a delimiter": CLEAN.replace("2\n", "2,\n").replace("3\n", "3,\n"),
    "cell of two lines": 'date,item,units,note\n2024-01-30,Café,2,"a\nb, c"\n2024-01-31,="007",3,5" nail\n',
    "gzip": gzip.compress(CLEAN.encode("utf-16")),
    "bzip2": bz2.compress(CLEAN.encode(), 1),
    "xz": lzma.compress(CLEAN.encode()),
    "zstd": pa.compress(CLEAN.encode(), "zstd", asbytes=True),
    "zip": zipped({"x/a.csv": CLEAN, "__MACOSX/x/._a.csv": "\0", "README.txt": "Hello"}),
}


@pytest.mark.parametrize("form", QUIET)
def test_when_a_file_is_saved_another_way_then_its_rows_are_the_same(exports, form):
    assert exports.text(QUIET[form]).rows() == ROWS
    assert not exports.warnings


@pytest.mark.parametrize(
    ("content", "warning"),
    [
        (CLEAN.encode("cp1252"), "is read as Windows-1252: '2024-01-30,Café,2'"),
        ("Sales by item, 2024\nitem,all\n\n" + CLEAN, "2 rows above the header are left out"),
        (CLEAN + "Total,,5\n", "row 4 is left out as a total"),
        (CLEAN + "\n,Grand Total,5\n", "row 5 is left out as a total"),
        (CLEAN + "Total,5", "row 4 is left out as a total"),
        (CLEAN + ",,5\n", "row 4 is left out as a total"),
        (CLEAN.replace("2\n", "2\n2024-01-30 Total,,2\n"), "row 3 is left out as a total"),
        (CLEAN + "\nExported by Ann on 2024-02-01\n", "row 5 is left out as a note"),
        (CLEAN + "(2 rows)\n", "row 4 is left out as a note"),
        (CLEAN.replace("2\n", "2\ndate,item,units\n"), "row 3 is left out as a repeated header"),
    ],
)
def test_when_something_is_left_out_or_assumed_then_a_warning_says_so(exports, content, warning):
    assert exports.text(content).rows() == ROWS
    assert warning in exports.warnings


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN + "2024-02-01,A", "a.csv, row 4 has 2 cells where the header has 3: '2024-02-01,A'"),
        (CLEAN + "2024-0", "The file may be truncated"),
        (CLEAN + "2024-02-01,A,1,5\n", "row 4 has 4 cells"),
        (CLEAN + '2024-02-01,A,"1', "row 4 opens a quote that it does not close"),
        ('date,units,item\n2024-01-30,1,"A\n2024-01-31,1,B\n2024-02-01,1,C"\n', "row 2 opens a quote"),
        (gzip.compress(CLEAN.encode() * 50)[:-12], "a.csv is truncated or damaged"),
        (zipped({"a.csv": CLEAN})[:-30], "a.csv is truncated or damaged"),
        (CLEAN.encode("utf-16")[:-1], "a.csv is truncated or damaged"),
        (b"PAR1" + bytes(40), "a.csv is truncated or damaged"),
        (b"", "a.csv is empty"),
        (CLEAN.replace("007", "0\0"), "row 3 has a zero byte"),
        (CLEAN.encode().replace(b"Caf", "éè".encode() + b"\xe9"), "is not UTF-8, though other text"),
        (b"\xd0\xcf\x11\xe0" + bytes(40), "an old .xls workbook"),
        ("<html><body>Please log in", "a.csv is not a table"),
        ("date,item,units,units\n2024-01-30,A,1,2\n", "columns 3 and 4 are both named 'units'"),
        (
            CLEAN.encode() + "2024-02-01,Thé,1\n".encode("cp1252"),
            "row 4: '2024-02-01,Th\ufffd,1' is not UTF-8",
        ),
    ],
    # A gzip header holds the time, and parallel workers must agree on the names of the tests.
    ids=lambda value: "bytes" if isinstance(value, bytes) else None,
)
def test_when_a_file_is_broken_then_the_error_says_where(exports, content, message):
    assert message in exports.text(content).error()


@pytest.mark.parametrize(("item", "encoding"), [("Молоко", "cp1251"), ("牛乳パック", "shift_jis")])
def test_when_the_code_page_is_not_western_then_the_job_must_name_it(exports, item, encoding):
    message = exports.text(CLEAN.replace("Café", item), encoding=encoding).error()
    assert "row 2" in message and "data.format.encoding" in message
    assert exports.rows(format={"encoding": encoding})[0][1] == item


@pytest.mark.parametrize("quoted", [' "a,b"', '"a,b"'])
def test_when_a_space_follows_each_comma_then_quoted_cells_stay_whole(exports, quoted):
    rows = exports.text(f"date, item, units\n2024-01-30,{quoted}, 2\n2024-01-30, c, 3\n").rows()
    assert [row[1] for row in rows] == ["a,b", "c"]


def test_when_the_delimiter_is_unusual_then_the_job_can_name_it(exports):
    assert exports.text(CLEAN.replace(",", "^")).rows(format={"delimiter": "^"}) == ROWS


def test_when_a_row_only_resembles_a_total_then_it_is_kept(exports):
    rows = exports.text(CLEAN + "2024-01-31,Total,5\n,Total Care,1\n,,4\n").rows()
    assert rows[2:] == [("2024-01-31", "Total", 5), ("None", "Total Care", 1), ("None", None, 4)]
    assert "'Total', which is read as a series" in exports.warnings


def test_when_a_folder_has_litter_then_it_is_skipped_and_what_may_be_data_is_named(exports):
    for name in ("_SUCCESS", ".a.csv.crc", "~$a.xlsx", "Thumbs.db", "_temporary/0/a.csv", "_old.csv"):
        exports.text("\0", name)
    assert exports.text(CLEAN).rows() == ROWS
    assert exports.warnings.endswith("not read, because of the name: '_old.csv'.")


def test_when_files_differ_in_order_and_type_then_they_are_one_table(exports):
    exports.text("UNITS;Item;Date;price\n1,5;7;2024-01-30;2\n")
    exports.parquet(
        {"item": pa.array([7], pa.int16()), "units": [2], "date": [date(2024, 1, 31)]}, "b.parquet"
    )
    exports.parquet({"date": [20240201], "item": [7.0], "units": ["3"], "price": [True]}, "c.parquet")
    assert exports.rows(known=["price"]) == [
        ("2024-01-30", "7", 1.5, 2),
        ("2024-01-31", "7", 2, None),
        ("2024-02-01", "7", 3, 1),
    ]
    assert "b.parquet has no column 'price'" in exports.warnings
    assert exports.open().key_types == {"item": "string"}


def test_when_one_file_lacks_the_target_then_it_is_named(exports):
    message = exports.text(CLEAN).text("date,item,qty\n2024-02-01,A,1\n", "b.csv").error()
    assert "b.csv has no column 'units'" in message and "'qty'" in message


def test_when_parquet_is_partitioned_then_the_folders_give_columns(exports):
    exports.parquet({"units": [2]}, "date=2024-01-30/Item=Caf%C3%A9/0.parquet")
    exports.parquet({"units": [3]}, "date=2024-01-31/Item=007/0.parquet")
    exports.parquet({"units": [4]}, "date=2024-02-01/Item=__HIVE_DEFAULT_PARTITION__/0.parquet")
    exports.parquet({"units": pa.array([], pa.int64())}, "date=2024-02-02/Item=B/0.parquet")
    assert exports.rows() == [*ROWS, ("2024-02-01", None, 4)]


def test_when_a_table_is_wide_then_each_filled_cell_is_a_row(exports):
    exports.text("item,name,30/01/2024,31/01/2024,Total\nCafé,x,2,,2\n007,y,,3,3\nTotal,,2,3,5\n")
    assert exports.rows() == ROWS
    assert "row 4 is left out as a total" in exports.warnings and "left out: 'Total'" in exports.warnings


def test_when_parquet_is_wide_then_each_filled_cell_is_a_row(exports):
    exports.parquet({"item": ["Café", "007"], "2024-01-30": [2, None], "2024-01-31": [float("nan"), 3.0]})
    assert exports.rows() == ROWS


def test_when_a_wide_heading_is_mistyped_then_it_is_an_error(exports):
    assert "'2024-13-01', which is no date" in exports.text("item,2024-01-30,2024-13-01\nA,1,2\n").error()


def test_when_a_side_table_is_wide_then_its_file_names_the_column(exports):
    exports.text("item,2024-01-30,2024-01-31\nA,1.5,2\n", "prices.csv")
    assert exports.rows(sales="other", known=["price"]) == [("2024-01-30", "A", 1.5), ("2024-01-31", "A", 2)]


def test_when_a_workbook_is_read_then_cells_keep_their_meaning(exports):
    rows = [["Report"], [], ["Date", "Item", "Units"], [datetime(2024, 1, 30, 23, 59), 1.5, 1.234]]
    exports.workbook(
        About=[["Made by Ann"]], Sales=[*rows, [date(2024, 1, 31), 7, "1,5"], ["Total", None, 2.7]]
    )
    book = load_workbook(exports.path("a.xlsx"))
    book["Sales"]["B5"].number_format = "000"
    book.save(exports.path("a.xlsx"))
    assert exports.rows() == [("2024-01-30", "1.5", 1.234), ("2024-01-31", "007", 1.5)]
    assert "not read: 'About'" in exports.warnings and "sheet 'Sales', row 6" in exports.warnings


def test_when_several_sheets_fit_then_the_job_must_choose(exports):
    header = ["date", "item", "units"]
    exports.workbook(One=[header, ROWS[0]], Two=[header, ROWS[1]])
    assert "'One', 'Two'. List those to read in data.format.sheets" in exports.error()
    assert exports.rows(format={"sheets": "Two"}) == ROWS[1:]
    assert exports.rows(format={"sheets": ["One", "Two"]}) == ROWS


@pytest.mark.parametrize("note", ["plain", '"two\nlines"'])
@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_when_a_file_is_large_then_each_row_is_read_once_and_located(exports, small_pieces, note, pack):
    lines = [f"2024-01-30,A,{i},{'' if i % 5 else note}\n" for i in range(900)]
    text = "Title\ndate,item,units,note\n" + "".join(lines)
    assert [row[2] for row in exports.text(pack(text.encode())).rows()] == list(range(900))
    assert (len(exports.open().pieces) > 3) == (pack is bytes)
    row = 3 + "".join(lines[:850]).count("\n")
    assert f"row {row}: 'units' is 'x'" in exports.text(pack(text.replace(",850,", ",x,").encode())).error()


def test_when_parquet_is_clean_then_opening_reads_no_rows_and_pieces_follow_row_groups(
    exports, small_pieces, monkeypatch
):
    days, items = [date(2024, 1, 30)] * 250, pa.array([7] * 250, pa.int32())
    exports.parquet({"date": days, "item": items, "units": range(250)}, row_group_size=50)
    with monkeypatch.context() as patch:
        patch.delattr("pyarrow.parquet.ParquetFile")
        source = exports.open()
    assert source.key_types == {"item": "int32"}
    assert [len(source.read(piece).table) for piece in source.pieces] == [100, 100, 50]
    assert source.read(source.pieces[2]).where(3).endswith("a.parquet, row 204")


def test_when_files_are_on_s3_then_they_read_as_local_ones(exports, s3):
    exports.text(CLEAN).text(gzip.compress(CLEAN.encode()), "b.gz").text(zipped({"c.csv": CLEAN}), "c.zip")
    exports.workbook("d.xlsx", Sales=[["date", "item", "units"], *ROWS])
    exports.parquet({"units": [2, 3], "item": ["Café", "007"]}, "date=2024-01-30/e.parquet")
    folder = s3.folder()
    s3.upload(exports.folder, folder)
    spec = DataSpec(sales=folder.uri, date="date", keys=["item"], target="units")
    source = open_source(folder.uri, spec, InlineWorkers())
    assert [source.read(piece).table["units"].to_pylist() for piece in source.pieces] == [[2, 3]] * 5
