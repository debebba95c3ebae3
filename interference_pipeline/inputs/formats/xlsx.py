"""An xlsx sheet, read by way of CSV so that titles and headers are found as in any text."""

import csv
import re
import uuid
import zipfile
from dataclasses import replace
from pathlib import Path
from typing import Any

from python_calamine import CalamineError, CalamineSheet, CalamineWorkbook

from interference_pipeline.errors import InputError, suggest
from interference_pipeline.inputs import limits
from interference_pipeline.inputs.formats.base import FileFormat, Request
from interference_pipeline.inputs.formats.text import open_text
from interference_pipeline.inputs.sources.packing import DAMAGE
from interference_pipeline.inputs.table import Table

EXCEL_DIGITS = 15


def open_spreadsheet(file: Path, request: Request) -> Table:
    source, scratch = request.source, request.scratch
    try:
        _check_size(file)
        with file.open("rb") as raw:
            book = CalamineWorkbook.from_filelike(raw)
        names = [n for n in book.sheet_names if source.sheet in (None, n)]
        sheets = [sheet for sheet in map(book.get_sheet_by_name, names) if sheet.height]
    except (CalamineError, *DAMAGE, RuntimeError, UnicodeError):
        raise InputError(f"{file}: it is not a whole xlsx workbook. Save it again.") from None
    if len(sheets) != 1:
        choices = suggest(source.sheet or "", book.sheet_names)
        raise InputError(f"{file}: set `sheet` to the one sheet that holds the table. {choices}")
    name, copy = f"{file}, sheet {sheets[0].name}", scratch / f"{uuid.uuid4().hex}.csv"
    with copy.open("w", encoding="utf-8", newline="") as out:
        out.write("\n" * (sheets[0].start or (0, 0))[0])
        csv.writer(out).writerows(map(_text, row) for row in _rows(sheets[0]))
    as_csv = source.model_copy(
        update={"delimiter": "comma", "encoding": "utf-8", "quotes": "double"}
    )
    table = open_text(copy, replace(request, source=as_csv), name)
    return replace(table, notes=["xlsx", *table.notes[2:]])


def _rows(sheet: CalamineSheet) -> list[list[Any]]:
    """A cell merged down a column, as pandas writes a repeated index, belongs to each row."""
    rows, (top, left) = sheet.to_python(), sheet.start or (0, 0)
    for (first, column), (last, other) in sheet.merged_cell_ranges or ():
        own = rows[first - top : last - top + 1] if first >= top and column == other else []
        for row in own if own and 0 <= column - left < len(own[0]) else ():
            row[column - left] = own[0][column - left]
    return rows


def _text(cell: object) -> str:
    """Excel keeps 15 digits. A longer number is written so that, as an id, it shows as ruined."""
    if isinstance(cell, float | int) and not isinstance(cell, bool) and cell % 1 == 0:
        return str(int(cell)) if abs(cell) < 10**EXCEL_DIGITS else f"{cell:.16E}"
    return re.sub(r"[\r\n]+", " ", str(cell))


def _check_size(file: Path) -> None:
    with zipfile.ZipFile(file) as archive:
        too_large = sum(entry.file_size for entry in archive.infolist()) > limits.SPREADSHEET_BYTES
        for entry in archive.namelist():
            with archive.open(entry) as content:
                span = re.search(rb'<dimension ref="\w+:([A-Z]+)(\d+)"', content.read(4096))
            if span:
                columns = sum((c - 64) * 26**at for at, c in enumerate(reversed(span[1])))
                too_large |= columns * int(span[2]) > limits.SPREADSHEET_CELLS
    if too_large:
        raise InputError(
            f"{file}: it spans over {limits.SPREADSHEET_CELLS:,} cells or "
            f"{limits.SPREADSHEET_BYTES:,} bytes. Save the table as CSV or Parquet."
        )


FORMAT = FileFormat(
    open_spreadsheet,
    [".xlsx"],
    is_marked=lambda start: start.startswith(b"PK\x03\x04") and b"\0" in start,
    is_binary=True,
    in_parts=True,
)
