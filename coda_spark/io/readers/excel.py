"""A workbook's sheet as CSV text, so that its title, header, gaps and stray words are read by the same rules."""

from __future__ import annotations

import csv
import io
import re
import zipfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import date, datetime
from functools import partial
from itertools import islice
from typing import Any

import pyarrow as pa
from python_calamine import CalamineError, CalamineWorkbook, PasswordError, SheetTypeEnum, SheetVisibleEnum

from coda_spark.errors import InputError, is_rust_panic
from coda_spark.io.csv.settings import MAX_HEADER_LINE
from coda_spark.io.readers.archives import MAX_UNPACKED, opened_zip, pieces, too_large
from coda_spark.io.readers.columns import Wanted, folded
from coda_spark.io.readers.files import File
from coda_spark.io.readers.source_spec import SourceSpec

MAX_CELLS = 25_000_000
_LIKE_THOUSANDS = re.compile(r"-?[1-9][0-9]{0,2}\.[0-9]{3}")
_SHARED_TEXT = re.compile(rb"""\bt\s*=\s*["']s["'][^>]*>\s*<(?:\w+:)?v>([0-9]+)<""")


@dataclass(frozen=True)
class Sheet:
    name: str
    text: File
    times: frozenset[str]  # the folded headings of the columns that hold dates or times alone


def read_sheet(spec: SourceSpec, file: File, wanted: Wanted) -> Sheet:
    where = f"{spec.name}: {file.path}"
    with file.opened(spec.name) as stream:
        is_zip = stream.read(2) == b"PK"
    if is_zip:
        with opened_zip(spec.name, file) as archive:
            _refuse_vast_sheets(where, archive)
    with file.opened(spec.name) as stream:
        if (size := stream.seek(0, io.SEEK_END)) > MAX_UNPACKED:
            raise too_large(where, f"has {size / 2**20:,.0f} MB")
        stream.seek(0)
        try:
            workbook = CalamineWorkbook.from_filelike(stream)
            sheet = workbook.get_sheet_by_name(_chosen(workbook, spec.sheet, wanted, where))
        except BaseException as fault:
            if not isinstance(fault, CalamineError) and not is_rust_panic(fault):
                raise
            stream.seek(0)
            if isinstance(fault, PasswordError) or "EncryptedPackage".encode("utf-16le") in stream.read():
                raise InputError(f"{where} is protected by a password. Save a copy without one.") from None
            raise InputError(f"{where} is no workbook, or is cut off or damaged. Save it again from Excel.") from None
    content, times = _as_csv(_rows(sheet), spec)
    return Sheet(sheet.name, replace(file, opener=partial(io.BytesIO, content)), times)


def with_times(table: pa.Table, sheets: Sequence[Sheet]) -> pa.Table:
    """Return the columns that were dates in every sheet, as dates again."""
    columns = table.columns
    for place, name in enumerate(table.column_names):
        if all(folded(name) in sheet.times for sheet in sheets) and columns[place].type == pa.string():
            try:
                columns[place] = columns[place].cast(pa.date32())
            except pa.ArrowInvalid:
                columns[place] = columns[place].cast(pa.timestamp("us"))
    return pa.table(columns, table.column_names)


def _chosen(workbook: CalamineWorkbook, stated: str | int | None, wanted: Wanted, where: str) -> str:
    sheets = [sheet for sheet in workbook.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
    names = [sheet.name for sheet in sheets]
    if stated is not None:
        if named := [name for name in names if folded(name) == folded(str(stated))]:
            return named[0]
        if str(stated).isdecimal() and 1 <= int(stated) <= len(names):
            return names[int(stated) - 1]
        listed = ", ".join(map(repr, names))
        raise InputError(f"{where} has no sheet {stated!r}. Set this source's sheet to one of {listed}.")

    shown = [sheet.name for sheet in sheets if sheet.visible == SheetVisibleEnum.Visible]
    if len(shown) == 1:
        return shown[0]
    heads = {name: list(islice(_rows(workbook.get_sheet_by_name(name)), MAX_HEADER_LINE)) for name in shown}
    filled = [name for name in shown if any(heads[name])]
    keys = {folded(name) for name in wanted.names if name not in wanted.spare}
    fitting = [name for name in filled if any(keys <= {folded(str(cell)) for cell in row} for row in heads[name])]
    if len(fitting or filled) != 1:
        found = "several sheets" if fitting else "no sheet"
        listed = ", ".join(map(repr, fitting or names))
        raise InputError(
            f"{where} has {found} with all the columns that are needed. Set this source's sheet to one of {listed}."
        )
    return (fitting or filled)[0]


def _rows(sheet: Any) -> Iterator[list[Any]]:
    return sheet.iter_rows() if sheet.start else iter(())


def _as_csv(rows: Iterator[list[Any]], spec: SourceSpec) -> tuple[bytes, frozenset[str]]:
    content = io.TextIOWrapper(io.BytesIO(), "utf-8", errors="replace", newline="")
    writer = csv.writer(content)
    headings: dict[int, str] = {}  # of each column, the last text above its first date
    dated: set[int] = set()
    mixed: set[int] = set()
    is_title = True
    for number, row in enumerate(rows, 1):
        cells = [_spelt(cell, spec.csv.decimal or ".") for cell in row]
        cells = cells if any(cells) else []  # a blank line, and not a row of separators
        # A title of several lines is made one, so that header_line counts the sheet's rows.
        is_title = number < spec.csv.header_line if spec.csv.header_line else is_title and sum(map(bool, cells)) < 2
        writer.writerow([" ".join(cell.split()) for cell in cells] if is_title and len(cells) > 1 else cells)
        for place, cell in enumerate(row):
            if isinstance(cell, date):
                dated.add(place)
            elif cell != "" and place not in mixed:
                if place in dated or not isinstance(cell, str) or number > MAX_HEADER_LINE:
                    mixed.add(place)
                headings[place] = str(cell)
    content.flush()
    times = frozenset(folded(headings[place]) for place in dated - mixed if place in headings)
    return content.buffer.getvalue(), times


def _spelt(cell: object, decimal: str) -> str:
    if isinstance(cell, float):
        # Excel keeps 15 digits, so a longer whole number is spelt as the rounded one that it is.
        text = f"{cell:.16e}" if abs(cell) >= 1e15 else str(int(cell)) if cell.is_integer() else repr(cell)
        # A cell that holds the number 1.234 must never pass for thousands, whatever text is beside it.
        return text.replace(".", decimal) + ("e0" if _LIKE_THOUSANDS.fullmatch(text) else "")
    return cell.isoformat(" ") if isinstance(cell, datetime) else str(cell)


def _refuse_vast_sheets(where: str, archive: zipfile.ZipFile) -> None:
    """Refuse what would fill the memory: every cell up to the furthest is held, and each use of a shared text."""
    text_sizes: list[int] = []
    for member in sorted(archive.infolist(), key=lambda member: "sharedstrings" not in member.filename.lower()):
        content = b"".join(pieces(archive, member))
        if "sharedstrings" in member.filename.lower():
            text_sizes = [len(text) for text in re.split(rb"<(?:\w+:)?si[ />]", content)[1:]]
            continue
        if b"sheetData" not in content:
            continue
        if (cells := _extent(content)) > MAX_CELLS:
            raise too_large(where, f"has a sheet that spans {cells:,} cells (delete any stray one far from the table)")
        used = (int(found[1]) for found in _SHARED_TEXT.finditer(content))
        if (size := sum(text_sizes[place] for place in used if place < len(text_sizes))) > MAX_UNPACKED:
            raise too_large(where, f"unpacks to {size / 2**20:,.0f} MB")


def _extent(sheet: bytes) -> int:
    """Return rows times columns up to the furthest cell. Cells that are only formatted do not count."""
    rows, columns = 0, {b"A"}
    for found in re.finditer(rb"""<(?:\w+:)?c\s[^>]*?\br\s*=\s*["']([A-Za-z]+)([0-9]+)["'][^>]*(?<!/)>""", sheet):
        columns.add(found[1])
        rows = max(rows, int(found[2]))
    last = max((letters.upper() for letters in columns), key=lambda letters: (len(letters), letters))
    return rows * sum((letter - 64) * 26**place for place, letter in enumerate(reversed(last)))
