"""One pass over CSV files: what their records are, and the shapes of each column's cells in each file."""

from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from coda_spark.errors import InputError
from coda_spark.readers.csv.encodings import FALLBACK, is_wide
from coda_spark.readers.csv.files import EMPTY, HEADING, MALFORMED_REMEDY, ROW, Delimited
from coda_spark.readers.csv.heads import path_of
from coda_spark.readers.csv.number_shapes import Shape, losses_sql, shape_sql

_COUNTED = {
    "rows": f"kind = {ROW}",
    "empty": f"kind = {EMPTY}",
    "headings": f"kind = {HEADING}",
    "malformed": f"kind = {ROW} AND malformed",
    "not_utf8": f"kind = {ROW} AND not_utf8",
}


@dataclass(frozen=True)
class Survey:
    counts: Mapping[str, Counter[str]]  # for each file, those of _COUNTED
    shapes: Mapping[str, Mapping[int, Shape]]  # for each file and column

    @staticmethod
    def of(records: DataFrame, places: Sequence[int], passed: Collection[int] = ()) -> "Survey":
        """`passed` are the columns of which it must be known whether typing would lose anything."""
        tests = [f"{test} AS {name}" for name, test in _COUNTED.items()]
        groups = {
            "used": ([place for place in places if place not in passed], shape_sql("cell")),
            "passed": ([place for place in places if place in passed], f"{shape_sql('cell')} | {losses_sql('cell')}"),
        }
        # One expression over an array compiles at once, where one for each of hundreds of columns takes minutes.
        arrays = []
        shapes: dict[int, str] = {}
        for name, (members, shape) in groups.items():
            if members:
                cells = ", ".join(f"c{place}" for place in members)
                arrays.append(f"IF(kind = {ROW}, transform(array({cells}), cell -> {shape}), NULL) AS {name}")
                shapes |= {place: f"coalesce(bit_or({name}[{at}]), 0)" for at, place in enumerate(members)}
        sums = [*(f"count_if({name})" for name in _COUNTED), *(shapes[place] for place in places)]
        rows = records.selectExpr("file", *tests, *arrays).groupBy("file").agg(*map(F.expr, sums)).collect()
        return Survey(
            {row[0]: Counter(dict(zip(_COUNTED, row[1:], strict=False))) for row in rows},
            {row[0]: dict(zip(places, map(Shape, row[1 + len(_COUNTED) :]), strict=True)) for row in rows},
        )

    def total(self, name: str) -> int:
        return sum(counts[name] for counts in self.counts.values())

    def first_with(self, name: str) -> str:
        return path_of(min(file for file, counts in self.counts.items() if counts[name]))


def surveyed(file: Delimited, places: Sequence[int], passed: Collection[int]) -> tuple[Delimited, Survey]:
    """Refuses files that cannot be read faithfully."""
    survey = Survey.of(file.records(places), places, passed)
    if survey.total("malformed") and not any(is_wide(each.encoding) for each in file.dialects.values()):
        # The parser that lets fields span lines misses a bare carriage return after lines that end otherwise.
        by_line = replace(file, spanning=False)
        second = Survey.of(by_line.records(places), places, passed)
        if not second.total("malformed") and _closes_quotes(by_line):
            file, survey = by_line, second
    if malformed := survey.total("malformed"):
        path = survey.first_with("malformed")
        dialect = next(dialect for name, dialect in file.dialects.items() if path_of(name) == path)
        raise InputError(
            f"{file.source}: {malformed:,} of {survey.total('rows'):,} rows do not have the header's "
            f"{len(dialect.names)} fields, first in {path}, which was read with separator {dialect.separator!r} and "
            f"header_line {dialect.header_line}. {MALFORMED_REMEDY}"
        )
    if survey.total("not_utf8") and any(each.encoding == "utf-8" for each in file.dialects.values()):
        raise InputError(
            f"{file.source}: {survey.total('not_utf8'):,} rows are not in UTF-8, first in "
            f"{survey.first_with('not_utf8')}. Set this source's encoding to the right one, or leave it out."
        )
    return file, survey


def _closes_quotes(file: Delimited) -> bool:
    """Line by line, the parser would take a line's end for the quote that is missing."""
    lines = file.spark.read.text(file.path).selectExpr("CAST(value AS BINARY) AS line")
    odd = "(length(line) - octet_length(replace(CAST(line AS STRING), '\"'))) % 2 = 1"
    return lines.where(odd).isEmpty()


def reading_notes(file: Delimited, survey: Survey) -> list[str]:
    titles = survey.total("headings") - sum(bool(each.headings) for each in file.dialects.values())
    notes = []
    if survey.total("not_utf8") or any(each.legacy for each in file.dialects.values()):
        notes.append(
            f"some text is not valid UTF-8, and was read as Windows-1252 ({survey.total('not_utf8'):,} rows). "
            f'Check the accents in its labels, and set encoding = "{FALLBACK}" or the right code page.'
        )
    for count, what in (
        (titles, "lines above a header, or repeating it"),
        (survey.total("empty"), "rows with no value in any field"),
        (file.empty_files, "empty files"),
    ):
        if count > 0:
            notes.append(f"skipped {what}: {count:,}.")
    return [f"{file.source}: {note}" for note in notes]
