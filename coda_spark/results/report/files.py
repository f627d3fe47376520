"""The report's tables and figures as files."""

import csv
import io
import math
import re
from collections.abc import Sequence
from numbers import Integral, Real

import pandas as pd

from coda_spark.io.publishing.ownership import FIGURES, TABLES
from coda_spark.results.report.drawing.canvas import showable
from coda_spark.results.report.exhibits import Figure, Section, Table
from coda_spark.results.report.sections import exhibits

# Where a spreadsheet may start a cell, which in some languages is after a semicolon, and would then read a formula.
_FORMULA = re.compile(r"(?:^|(?<=[;\t\r\n]))(?=[\s\"]*[-=+@\uff0d\uff1d\uff0b\uff20])")
_PLUS = re.compile(r"^\+(?=[\d.,]+ \(\S+ to \S+\))")  # of an estimate with its interval, which needs none
_SIGNED = re.compile(r"[-+\u2212]\d+(\.\d+)?")
# What it would turn into a date, a time or another number: 1-2, 3/4, 1:2, 007, 1E5 or SEPT2.
_MONTHS = "jan|feb|mar|march|apr|april|may|jun|june|jul|july|aug|sep|sept|oct|nov|dec"
_MISREAD = re.compile(rf"\d+([-/:]\d+){{1,2}}|0\d+|\d+e[-+]?\d+|\d{{16,}}|({_MONTHS})[- ]?\d+", re.IGNORECASE)


def exhibit_files(built: Sequence[Section]) -> dict[str, str]:
    """Return the text of each file, by its path within the output folder."""
    tables = {f"{TABLES}/{name}.csv": csv_text(table.frame) for name, table in exhibits(built, Table).items()}
    return tables | {f"{FIGURES}/{name}.svg": each.svg + "\n" for name, each in exhibits(built, Figure).items()}


def csv_text(frame: pd.DataFrame) -> str:
    """Return the frame with its index as CSV, after the mark by which Excel knows UTF-8."""
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(map(_cell, [*(name or "label" for name in frame.index.names), *frame.columns]))
    for label, *cells in frame.itertuples(name=None):
        writer.writerow(map(_cell, [*(label if frame.index.nlevels > 1 else [label]), *cells]))
    return f"\N{BYTE ORDER MARK}{text.getvalue()}"


def _cell(value: object) -> str:
    """An apostrophe keeps text as text."""
    if pd.isna(value):
        return ""
    if isinstance(value, Real) and not isinstance(value, Integral) and math.isfinite(value):
        return f"{float(value):.10g}"
    text = _PLUS.sub("", showable(str(value)))
    if _SIGNED.fullmatch(text):
        return text.replace("\N{MINUS SIGN}", "-")
    return f"'{text}" if _MISREAD.fullmatch(text) else _FORMULA.sub("'", text)
