import io
from datetime import date, datetime

import openpyxl
import pyarrow as pa
from openpyxl.utils.escape import unescape

from rayforecast.outputs import workbook


def sheets(*tables):
    return openpyxl.load_workbook(io.BytesIO(workbook.as_xlsx(tables, "rows"))).worksheets


def test_when_text_looks_like_a_formula_a_number_or_an_escape_then_it_stays_that_text():
    texts = ["=SUM(A1)", "+1", "@a", "#N/A", "007", "1E5", " é\n", "bell\x07", "a_x0041_b"]
    (sheet,) = sheets(pa.table({"=name": texts}))
    assert [(unescape(cell.value), cell.data_type) for cell in sheet["A"]] == [
        (text, "s") for text in ["=name", *texts]
    ]


def test_when_values_are_not_text_then_they_keep_their_type_and_every_digit():
    row = {"day": date(2024, 2, 29), "n": 3, "code": 10**17 + 1, "x": 0.25, "nan": float("nan"), "none": None}
    (sheet,) = sheets(pa.Table.from_pylist([row]))
    assert [cell.value for cell in sheet[2]] == [datetime(2024, 2, 29), 3, str(10**17 + 1), 0.25, None, None]


def test_when_rows_outgrow_a_sheet_then_they_go_on_under_the_same_header(monkeypatch):
    monkeypatch.setattr(workbook, "SHEET_ROWS", 3)
    found = sheets(pa.table({"n": [1, 2, 3]}), pa.table({"n": [4]}))
    assert [[cell.value for cell in sheet["A"]] for sheet in found] == [["n", 1, 2], ["n", 3, 4]]
