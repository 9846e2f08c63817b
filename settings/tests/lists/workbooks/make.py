"""Writes the workbooks in this folder. It needs openpyxl and XlsxWriter from PyPI."""

import datetime
from pathlib import Path

import openpyxl
import xlsxwriter

FOLDER = Path(__file__).parent
EXPORT: list[list[object]] = [
    ["Subscribers"],
    [],
    [None, "IMSI", "MCPTT ID", "Password", "Call", "Priority", "Since"],
    [None, 1010000000001, "ann@example.org", "007 & <ü>", True, 200, datetime.date(2030, 1, 31)],
    [],
    [None, 8944000000000000001, " sip:bo@example.org ", 123456, False, 7.0, "=1/0"],
]


def with_openpyxl() -> None:
    book = openpyxl.Workbook()
    book.active.append(["This sheet says what the others are for."])
    users = book.create_sheet("Users")
    old = book.create_sheet("Old users")
    for row in EXPORT:
        users.append(row)
        old.append(row)
    users.merge_cells("A1:G2")
    old.sheet_state = "hidden"
    book.save(FOLDER / "openpyxl.xlsx")
    old.sheet_state = "visible"
    book.save(FOLDER / "two-lists.xlsx")

    book = openpyxl.Workbook()
    book.active.append(["user_id", "password"])
    book.active.append(["ann@example.org", datetime.date(2030, 1, 2)])
    book.save(FOLDER / "date.xlsx")


def with_xlsxwriter() -> None:
    with xlsxwriter.Workbook(FOLDER / "xlsxwriter.xlsx") as book:
        users = book.add_worksheet("Users")
        for number, row in enumerate(EXPORT):
            users.write_row(number, 0, row)
        users.write_formula("C4", '="ann@"&"example.org"', None, "ann@example.org")
        book.add_chartsheet().set_chart(chart := book.add_chart({"type": "bar"}))
        chart.add_series({"values": "=Users!$F$4:$F$6"})


with_openpyxl()
with_xlsxwriter()
