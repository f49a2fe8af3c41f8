"""The sheets of xlsx, ods and xls workbooks."""

import io
import zipfile
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import PurePosixPath
from typing import Any
from xml.etree import ElementTree

import numpy as np

from dfa4sil.errors import Dfa4silError
from dfa4sil.study.reading.containers.book import Book, refusing_damage
from dfa4sil.study.reading.containers.sheet_survey import Survey, survey_ods, survey_xlsx
from dfa4sil.study.reading.grid import Grid
from dfa4sil.study.reading.table import plain_text
from dfa4sil.study.wording import quote

Sheet = tuple[list[list[Any]], Survey]


def open_xlsx(data: bytes, archive: zipfile.ZipFile, name: str) -> Book:
    """Each sheet is surveyed just before calamine reads it."""
    from python_calamine import CalamineWorkbook

    with refusing_damage(name, "an xlsx workbook"):
        parts = _sheet_parts(archive)
        workbook = CalamineWorkbook.from_filelike(io.BytesIO(data))

    def read(title: str) -> Sheet:
        with archive.open(parts[title]) as stream:
            survey = survey_xlsx(stream)
        survey.check(f"Sheet {quote(title)} of {name}")
        sheet = workbook.get_sheet_by_name(title)
        survey.merged = [(*first, *last) for first, last in sheet.merged_cell_ranges or ()]
        return sheet.to_python(skip_empty_area=False), survey

    return _book(name, "an xlsx workbook", parts, read)


def open_ods(data: bytes, archive: zipfile.ZipFile, name: str) -> Book:
    """calamine reads all of these sheets at once, so all are surveyed first."""
    from python_calamine import CalamineWorkbook

    with refusing_damage(name, "an ods workbook"):
        with archive.open("content.xml") as stream:
            surveys = survey_ods(stream)
        for title, survey in surveys.items():
            survey.check(f"Sheet {quote(title)} of {name}")
        Survey(sum(s.height * s.width for s in surveys.values()), 1).check(name)
        workbook = CalamineWorkbook.from_filelike(io.BytesIO(data))

    def read(title: str) -> Sheet:
        return workbook.get_sheet_by_name(title).to_python(skip_empty_area=False), surveys[title]

    return _book(name, "an ods workbook", surveys, read)


def open_xls(data: bytes, name: str) -> Book:
    """By xlrd, which keeps errors apart from blanks and holds only the cells that are filled."""
    import xlrd

    settings = {"on_demand": True, "ragged_rows": True, "formatting_info": True}
    try:
        workbook = xlrd.open_workbook(file_contents=data, logfile=io.StringIO(), **settings)
    except Exception as error:
        raise Dfa4silError(
            f"{name} is an Office file, but no xls workbook that can be read ({error}). If it has "
            "a password, save a copy without one."
        ) from error

    def value(kind: int, cell: Any) -> Any:
        if kind == xlrd.XL_CELL_DATE:
            moment = xlrd.xldate_as_datetime(cell, workbook.datemode)
            return moment.time() if 0 <= cell < 1 else moment
        if kind == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code.get(cell, "#ERROR")
        return bool(cell) if kind == xlrd.XL_CELL_BOOLEAN else cell

    def read(title: str) -> Sheet:
        sheet = workbook.sheet_by_name(title)
        merged = [(top, left, end - 1, right - 1) for top, end, left, right in sheet.merged_cells]
        survey = Survey(sheet.nrows, sheet.ncols, merged=merged)
        survey.check(f"Sheet {quote(title)} of {name}")
        rows = range(sheet.nrows)
        return [list(map(value, sheet.row_types(i), sheet.row_values(i))) for i in rows], survey

    return _book(name, "an xls workbook", workbook.sheet_names(), read)


def _book(name: str, kind: str, titles: Iterable[str], read: Callable[[str], Sheet]) -> Book:
    def load(title: str) -> Grid:
        with refusing_damage(name, kind):
            rows, survey = read(title)
            height = max([len(rows), *(i + 1 for i, _ in survey.errors)])
            width = max([0, *map(len, rows), *(j + 1 for _, j in survey.errors)])
            cells = np.full((height, width), "", dtype=object)
            for i, row in enumerate(rows):
                cells[i, : len(row)] = [plain_text(c) if type(c) is str else c for c in row]
            for place, text in survey.errors.items():
                cells[place] = text
        merged = [(top + 1, left, end + 1, right) for top, left, end, right in survey.merged]
        numbers = np.arange(1, height + 1)
        return Grid(book.source_of(title), book.about(title), cells, numbers, merged=merged)

    book = Book(name, {title: partial(load, title) for title in titles}, "sheet")
    return book


def _sheet_parts(archive: zipfile.ZipFile) -> dict[str, str]:
    """Each worksheet's title, and the part of the archive that holds it."""
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    targets = {
        link.get("Id"): str(PurePosixPath("/xl", link.attrib["Target"])).lstrip("/")
        for link in links
        if link.attrib["Type"].endswith("/worksheet")
    }
    sheets = ElementTree.fromstring(archive.read("xl/workbook.xml")).iterfind(".//{*}sheet")
    return {
        sheet.attrib["name"]: targets[value]
        for sheet in sheets
        for key, value in sheet.items()
        if key.endswith("}id") and value in targets
    }
