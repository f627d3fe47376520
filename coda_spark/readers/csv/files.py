"""CSV files as columns of text, however each file is encoded, separated and ordered."""

from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from urllib.parse import unquote

from pyspark.sql import DataFrame, SparkSession
from pyspark.sql.types import StringType, StructField, StructType

from coda_spark.cells import MISSING_WORDS
from coda_spark.errors import InputError
from coda_spark.readers.columns import folded, matched
from coda_spark.readers.csv.dialect import IGNORED_IN_HEADINGS, Dialect, detect, require
from coda_spark.readers.csv.encodings import carrier, decoded_sql, not_utf8_sql
from coda_spark.readers.csv.heads import addresses, heads, path_of
from coda_spark.readers.csv.settings import CsvSettings
from coda_spark.spark_sql import literal, quote_name

MALFORMED_REMEDY = (
    "Quote fields that hold the separator, double any quote within, close every quote, and remove any footer."
)
MAX_LAYOUTS = 100
ROW, EMPTY, HEADING = range(3)  # what a record is
_HEAD_LINES = 120
PARSER = {
    "escape": '"',  # a doubled quote is a quote, and a backslash is a backslash
    "ignoreLeadingWhiteSpace": "true",
    "ignoreTrailingWhiteSpace": "true",
    "columnNameOfCorruptRecord": "_malformed_row",
}


@dataclass(frozen=True)
class Delimited:
    spark: SparkSession
    source: str
    path: str
    dialects: Mapping[str, Dialect]  # of each file that holds something
    empty_files: int
    partitions: Mapping[str, str]  # columns from folders such as site=a: their names here, and Spark's
    wanted: Collection[str]
    missing: Sequence[str]
    spanning: bool = True  # a quoted field may span lines. Otherwise any mix of line ends is read

    @staticmethod
    def read(
        spark: SparkSession,
        path: str,
        source: str,
        missing: Sequence[str] = MISSING_WORDS,
        stated: CsvSettings | None = None,
        wanted: Sequence[str] = (),
    ) -> "Delimited":
        """Reads only the first lines of each file."""
        stated, listing = stated or CsvSettings(), spark.read.text(path)
        files, folders = sorted(listing.inputFiles()), listing.columns[1:]
        partitions = dict(zip(matched(folders, wanted, source), folders, strict=True))
        in_files = [name for name in wanted if name not in partitions]
        dialects = {}
        for file, head in sorted(heads(spark, source, files, _HEAD_LINES + 2 * (stated.header_line or 0)).items()):
            where = f"{source}: {path_of(file)}"
            if dialect := detect(head, stated, in_files, where):
                require(dialect, in_files, list(partitions), where if len(files) > 1 else source)
                dialects[file] = dialect
        if not dialects:
            raise InputError(f"{source}: {path} is empty. Give a file with a header and rows.")
        if len(set(dialects.values())) > MAX_LAYOUTS:
            raise InputError(
                f"{source}: the files of {path} are laid out in more than {MAX_LAYOUTS} ways. Save them alike."
            )
        return Delimited(spark, source, path, dialects, len(files) - len(dialects), partitions, set(wanted), missing)

    @property
    def names(self) -> list[str]:
        return list(self._columns.values())

    @cached_property
    def fields(self) -> DataFrame:
        """c0, c1, ... as text, and the column "malformed"."""
        places = range(len(self.names))
        cells = (f"{present(f'c{place}', self.missing)} AS c{place}" for place in places)
        return self.records(places).where(f"kind = {ROW}").selectExpr(*cells, "malformed")

    @property
    def plain(self) -> bool:
        """As far as the heads show: UTF-8, commas, one header on line 1, and lines that end in LF or CRLF."""
        return not self.partitions and all(
            (each.separator, each.width, list(each.names)) == (",", len(self.names), self.names)
            and each.encoding in (None, "utf-8")
            and not (each.headings or each.legacy or each.bare_returns)
            for each in self.dialects.values()
        )

    def records(self, places: Collection[int]) -> DataFrame:
        """These columns as c0, c1, ..., then each record's file, kind, and whether it is malformed or not_utf8."""
        groups: dict[tuple[Dialect, bool], list[str]] = {}
        for file, dialect in self.dialects.items():
            groups.setdefault((dialect, bool(dialect.headings)), []).append(file)
        frames = [self._records(files, places, whole=len(groups) == 1) for files in groups.values()]
        return reduce(lambda one, other: one.union(other), frames)

    @cached_property
    def _columns(self) -> dict[tuple[str, int], str]:
        """Those of all files, each under its first spelling."""
        columns: dict[tuple[str, int], str] = {}
        for names in dict.fromkeys((*each.names, *self.partitions) for each in self.dialects.values()):
            for key, name in zip(self._keys(names), names, strict=True):
                columns.setdefault(key, name)
        return columns

    def _keys(self, names: Sequence[str]) -> list[tuple[str, int]]:
        """What makes columns of two files the same: the name, and which of several with that name it is."""
        seen: Counter[str] = Counter()
        keys = []
        for name in names:
            if name not in self.wanted:
                seen[folded(name)] += 1
            keys.append((name, 0) if name in self.wanted else (folded(name), seen[folded(name)]))
        return keys

    def _records(self, files: Sequence[str], places: Collection[int], *, whole: bool) -> DataFrame:
        dialect = self.dialects[files[0]]
        headings = {heading for file in files for heading in self.dialects[file].headings}
        raw = [f"_r{place}" for place in range(dialect.width)]
        schema = StructType([StructField(name, StringType()) for name in (*raw, "_malformed_row")])
        reader = self.spark.read.options(
            **PARSER,
            sep=dialect.separator,
            encoding=carrier(dialect.encoding),
            header=not headings,
            multiLine=self.spanning,
        )
        for folder in self.partitions.values():
            schema.add(folder, StringType())
        if self.partitions and not whole:
            reader = reader.option("basePath", _above_partitions(files[0]))
        rows = reader.schema(schema).csv(self.path if whole else addresses(files))

        cells = [decoded_sql(name, dialect.encoding) for name in raw[: len(dialect.names)]]
        cells += map(quote_name, self.partitions.values())
        held = dict(zip(self._keys([*dialect.names, *self.partitions]), cells, strict=True))
        keys = list(self._columns)
        own = dict(zip(self._keys(dialect.names), raw, strict=False))
        # A stated encoding is an error only where it matters.
        judged = [own[keys[place]] for place in places if keys[place] in own] if dialect.encoding else raw
        return rows.selectExpr(
            *(f"{held.get(keys[place], 'CAST(NULL AS STRING)')} AS c{place}" for place in places),
            "_metadata.file_path AS file",
            f"{_kind(raw, dialect.separator, headings)} AS kind",
            f"{_malformed(raw, dialect)} AS malformed",
            f"{not_utf8_sql(_joined(judged)) if dialect.encoding in (None, 'utf-8') else 'false'} AS not_utf8",
        )


def present(cell: str, missing: Sequence[str] = MISSING_WORDS) -> str:
    return f"IF({cell} IN ({', '.join(map(literal, missing))}), NULL, {cell})"


def _above_partitions(file: str) -> str:
    folders = file.split("/")[:-1]
    while "=" in folders[-1]:
        folders.pop()
    return unquote("/".join(folders))


def _joined(cells: Sequence[str], between: str = "\0") -> str:
    return f"concat_ws({', '.join([literal(between), *cells])})"


def _kind(raw: Sequence[str], separator: str, headings: Collection[str]) -> str:
    test = "false"
    if headings:
        content = f"regexp_replace({_joined(raw, separator)}, {literal(IGNORED_IN_HEADINGS)}, '')"
        test = f"{content} IN ({', '.join(map(literal, sorted(headings)))})"
    return f"CASE WHEN coalesce({', '.join(raw)}) IS NULL THEN {EMPTY} WHEN {test} THEN {HEADING} ELSE {ROW} END"


def _malformed(raw: Sequence[str], dialect: Dialect) -> str:
    tests, last, mark = ["_malformed_row IS NOT NULL"], len(raw) - 1, f"\\x{ord(dialect.separator):02x}"
    if beyond := raw[len(dialect.names) :]:
        tests.append(f"coalesce({', '.join(beyond)}) IS NOT NULL")
    # A quote that never closes takes the rest of the file into the last field, whose last line is then a row. A line of
    # prose can pass for a narrow row, so there it takes the file's last line end, or a second row, to tell.
    row = rf"[\r\n]([^{mark}\r\n]*+{mark}){{{last}}}+[^{mark}\r\n]*+"
    swallowed = literal(rf"{row}\s*\z" if len(raw) > 3 else rf"{row}([\r\n]|\r?{row})\s*\z")
    spans = f"(contains({raw[-1]}, '\\n') OR contains({raw[-1]}, '\\r'))"
    tests.append(f"coalesce({spans} AND {raw[-1]} RLIKE {swallowed}, false)")
    # Or it runs to the next stray quote in its column. Spark then joins the rows between, and leaves the quote in.
    joined = _joined(["''", *raw])
    merged = literal(rf'\x00"(?=[^\x00]*[\r\n])([^{mark}\x00]*+{mark}){{{last}}}+')
    may_be_quoted = f"least({', '.join(raw)}, '#') < '#'"  # far cheaper than the search
    tests.append(f"({may_be_quoted} AND {joined} RLIKE {merged})")
    return " OR ".join(tests)
