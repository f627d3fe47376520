"""A CSV source as typed rows, with what was detected and what was skipped."""

import re
from collections.abc import Collection, Sequence
from typing import Any

from coda_spark.cells import LEGACY_ENCODING
from coda_spark.errors import InputError
from coda_spark.io.csv.column_types import Column, Decimals
from coda_spark.io.csv.files import CsvFiles
from coda_spark.io.csv.number_shapes import Shape
from coda_spark.io.csv.records import MALFORMED_REMEDY, Conversion, Records, Survey, WordAsNumber
from coda_spark.io.readers.columns import Wanted, mentioned
from coda_spark.io.readers.reading import Read
from coda_spark.io.readers.source_spec import Expression, SourceSpec
from coda_spark.paths import path_of

_DOUBTFUL = Shape.TEXT | Shape.RESPELT | Shape.POINT_OR_THOUSANDS  # in a column of codes, these are not read as numbers


def read_csv(records: Records, spec: SourceSpec, wanted: Wanted) -> Read:
    """Survey the cells, choose each column's type, and return the typed rows that `where` keeps."""
    names = records.files.names
    tested = mentioned(names, spec.where)
    kept = [place for place, name in enumerate(names) if wanted.others or name in wanted.names]
    kept = sorted({*kept, *wanted.lookalikes(names)})
    passed = {place for place in kept if names[place] not in wanted.names or names[place] in wanted.idle}
    places = sorted({*kept, *tested})
    records, whole = _surveyed(records, places, passed)

    codes = {place for place in places if names[place] in (*wanted.categories, *wanted.ids)}
    decimals = Decimals(records, spec.csv.decimal, whole, set(places) - passed | set(tested), codes)
    _refuse_undecoded([Column(decimals, whole, place) for place in places], records.files)
    survey = whole
    if spec.where is not None:
        condition = Expression.where(spec.name, spec.where)
        records = _filtered(condition, [Column(decimals, whole, place) for place in tested], decimals)
        # The rows that remain may type differently: a condition can remove a stray word.
        survey = records.survey(kept, passed)

    columns = [Column(decimals, survey, place) for place in kept]
    columns = [column for column in columns if column.shape or not (column.place in passed and _is_unnamed(column))]
    rows = records.converted([_conversion(column, wanted, column.place in passed) for column in columns])
    origin = {"files": len(records.files.dialects), "csv": _detected(decimals)}
    notes = [*_reading_notes(records.files, whole, spec), *_about_leading_zeros(columns, wanted)]
    return Read(rows, whole.total("rows") - survey.total("rows"), origin, notes)


def plain_numbers(records: Records, spec: SourceSpec, places: Sequence[int]) -> tuple[Records, list[Conversion]]:
    """Return, for a cohort, conversions that respell these columns' numbers as a fit would, and leave any word."""
    records, survey = _surveyed(records, places, ())
    decimals = Decimals(records, spec.csv.decimal, survey, places, ())
    between_commas = not spec.csv.decimal and {each.separator for each in records.files.dialects.values()} == {","}
    conversions = []
    for column in (Column(decimals, survey, place) for place in places):
        # A fit refuses any value that it cannot read. A cohort counts it, as it does a stray 1,5 among decimal points.
        has_strays = between_commas and Shape.POINT | Shape.COMMA in column.shape
        conversions.append(Conversion(column.place, "text", {} if has_strays else column.numbers().marks))
    return records, conversions


def _surveyed(records: Records, places: Sequence[int], passed: Collection[int]) -> tuple[Records, Survey]:
    """Return a parse in which no row is malformed, with its survey, or refuse the source."""
    survey = records.survey(places, passed)
    if not (malformed := survey.total("malformed")):
        return records, survey
    if (by_line := records.line_by_line()) and not (second := by_line.survey(places, passed)).total("malformed"):
        return by_line, second
    uri = min(uri for uri, counts in survey.counts.items() if counts["malformed"])
    dialect = records.files.dialect_of(uri)
    raise InputError(
        f"{records.files.source}: {malformed:,} of {survey.total('rows'):,} rows do not have the header's "
        f"{len(dialect.names)} fields, first in {path_of(uri)}, which was read with separator {dialect.separator!r} "
        f"and header_line {dialect.header_line}. {MALFORMED_REMEDY}"
    )


def _refuse_undecoded(columns: Sequence[Column], files: CsvFiles) -> None:
    for column in columns:
        for uri, shape in sorted(column.shapes.items()):
            if shape & Shape.UNDECODED and not (dialect := files.dialect_of(uri)).has_replacements:
                raise InputError(
                    f"{column.where} {column.count(Shape.UNDECODED, uri):,} of its values in {path_of(uri)} are not "
                    f'in {dialect.encoding}. Set this source\'s encoding to the right one, such as "{LEGACY_ENCODING}".'
                )


def _conversion(column: Column, wanted: Wanted, is_passed: bool) -> Conversion:
    if is_passed:
        return column.passed()
    if column.name in wanted.ids:
        return column.ids()
    if column.name in wanted.categories:
        return column.labels() if column.name in wanted.pointed else column.codes()
    return column.numbers() if column.name in wanted.numbers else column.typed()


def _is_unnamed(column: Column) -> bool:
    return re.fullmatch(r"_c\d+", column.name) is not None


def _filtered(condition: Expression, tested: Sequence[Column], decimals: Decimals) -> Records:
    conversions = [
        column.labels() if column.place in decimals.codes and column.shape & _DOUBTFUL else column.numbers()
        for column in tested
    ]
    mixed = [column for column in tested if Shape.TEXT | Shape.NUMBER in column.shape]
    try:
        return decimals.records.where(condition, conversions, strict=bool(mixed))
    except WordAsNumber:
        raise InputError(
            f"{mixed[0].where} where compares it with a number, and {mixed[0].count(Shape.TEXT):,} of its values "
            "are words or codes. Correct them, or compare try_cast(it AS DOUBLE), which is null for a word."
        ) from None


def _reading_notes(files: CsvFiles, survey: Survey, spec: SourceSpec) -> list[str]:
    notes = []
    if not spec.csv.encoding and any(dialect.encoding == LEGACY_ENCODING for dialect in files.dialects.values()):
        notes.append(
            "some text is not valid UTF-8, and was read as Windows-1252. Check the accents in its labels, and set "
            f'encoding = "{LEGACY_ENCODING}" or the right code page.'
        )
    headers = sum(bool(dialect.headings) for dialect in files.dialects.values())
    skipped = {
        "lines above a header, or repeating it": survey.total("headings") - headers,
        "rows with no value in any field": survey.total("empty"),
        "empty files": files.empty_files,
    }
    notes += [f"skipped {what}: {count:,}." for what, count in skipped.items() if count > 0]
    return [f"{files.source}: {note}" for note in notes]


def _about_leading_zeros(columns: Sequence[Column], wanted: Wanted) -> list[str]:
    undeclared = set(wanted.names).difference(wanted.numbers, wanted.categories, wanted.ids, wanted.idle)
    return [
        f"{column.where} it is read as categories, because some of its numbers have a leading zero. If they are codes, "
        "list the column in categorical. If they are amounts, remove the zeros."
        for column in columns
        if column.name in undeclared and Shape.PADDED | Shape.NUMBER in column.shape
    ]


def _detected(decimals: Decimals) -> dict[str, Any]:
    """Return the four CSV settings as they were found, each as a list where the files differ."""
    dialects = decimals.records.files.dialects
    found: dict[str, Sequence[Any]] = {
        "encoding": [dialect.encoding for dialect in dialects.values()],
        "separator": [dialect.separator for dialect in dialects.values()],
        "decimal": decimals.seen(),
        "header_line": [dialect.header_line for dialect in dialects.values()],
    }
    return {key: sorted(set(values)) if len(set(values)) > 1 else values[0] for key, values in found.items()}
