"""CSV files. Spark reads every field as text, and a column becomes numeric only if all of it is."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql.types import StringType, StructField, StructType

from coda_spark.cells import CODE, MISSING_WORDS, NUMBER
from coda_spark.engine.spark import by_position
from coda_spark.errors import InputError

_OPTIONS = {
    "header": "true",
    "escape": '"',  # a doubled quote is a quote, and a backslash is a backslash
    "multiLine": "true",
    "ignoreLeadingWhiteSpace": "true",
    "ignoreTrailingWhiteSpace": "true",
    "columnNameOfCorruptRecord": "_malformed_row",
}
MALFORMED_REMEDY = (
    "Put the header on the first line, quote fields that hold a comma, close every quote, and end all lines alike."
)
_INTEGER, _DECIMAL, _BOOLEAN, _TEXT, _UNDECODED = 1, 2, 4, 8, 16
_TYPES = {_INTEGER: "long", _DECIMAL: "double", _INTEGER | _DECIMAL: "double", _BOOLEAN: "boolean"}


@dataclass(frozen=True)
class Delimited:
    source: str
    names: Sequence[str]
    fields: DataFrame  # c0, c1, ... as text, and the column "malformed"

    @staticmethod
    def read(spark: SparkSession, path: str, source: str, missing: Sequence[str] = MISSING_WORDS) -> "Delimited":
        # Looking for a header that may span lines, Spark takes an escaped path for a pattern after all.
        headed = spark.read.options(**_OPTIONS | {"multiLine": str("\\" not in path)}).csv(path)
        names = headed.columns
        if not names:
            raise InputError(f"{source}: {path} is empty. Give a file with a header and rows.")
        if any("\ufffd" in name or "\0" in name for name in names):
            raise InputError(f"{source}: {path} is not in UTF-8. Save it as CSV in UTF-8.")
        if len(names) == 1 and any(mark in names[0] for mark in ";\t|"):
            raise InputError(f"{source}: the fields of {path} are not separated by commas. Save it with commas.")
        schema = StructType([StructField(name, StringType()) for name in [*names, "_malformed_row"]])
        # Checking headers keeps columns from swapping between files. It would refuse a lone file's unnamed index.
        reader = spark.read.options(**_OPTIONS, enforceSchema=len(headed.inputFiles()) == 1).schema(schema)
        # A quote that never closes takes the rest of the file into the last field, whose last line is then a row.
        last = len(names) - 1
        swallowed = F.col(f"c{last}").rlike(rf"\n([^,\n]*,){{{last}}}[^,\n]*\s*\z") & F.lit(len(names) > 3)
        return Delimited(source, names, _fields(by_position(reader.csv(path)), len(names), swallowed, missing))

    def types(self) -> tuple[int, list[str]]:
        """The number of rows and each column's type, from one pass."""
        flags = (F.bit_or(_shape(F.col(f"c{place}"))) for place in range(len(self.names)))
        rows, malformed, *found = self.fields.agg(F.count("*"), F.count_if("malformed"), *flags).collect()[0]
        if malformed:
            raise InputError(
                f"{self.source}: {malformed:,} of {rows:,} rows do not have the header's {len(self.names)} fields. "
                + MALFORMED_REMEDY
            )
        for name, shapes in zip(self.names, found, strict=True):
            if (shapes or 0) & _UNDECODED:
                raise InputError(f"{self.source}, column {name!r}: the text is not UTF-8. Save the file in UTF-8.")
        return rows, [_TYPES.get(shapes or _DECIMAL, "string") for shapes in found]

    def typed(self, types: Sequence[str], as_text: Collection[str] = ()) -> list[Column]:
        return [
            F.col(f"c{place}").cast("string" if name in as_text else kind).alias(name)
            for place, (name, kind) in enumerate(zip(self.names, types, strict=True))
        ]

    def where(self, condition: str, types: Sequence[str]) -> "Delimited":
        """The condition sees typed columns. The result is text again, as the rows that remain may type differently."""
        kept = self.fields.select(*self.typed(types), F.struct("*").alias("_fields")).where(condition)
        return Delimited(self.source, self.names, kept.select("_fields.*"))


def _fields(rows: DataFrame, width: int, damaged: Column, missing: Sequence[str]) -> DataFrame:
    """From columns c0, c1, ..., after which comes Spark's own mark of a malformed row."""
    words = ", ".join(map(repr, missing))
    cells = (F.expr(f"IF(c{place} IN ({words}), NULL, c{place}) AS c{place}") for place in range(width))
    return rows.select(*cells, (F.col(f"c{width}").isNotNull() | damaged).alias("malformed"))


def _shape(cell: Column) -> Column:
    return (
        F.when(cell.isNull(), 0)
        .when(cell.rlike(r"^[-+]?(0|[1-9][0-9]{0,17})$"), _INTEGER)
        .when(cell.rlike(CODE + r"|^[-+]?[0-9]{19,}$"), _TEXT)  # as numbers these would lose digits
        .when(cell.rlike(NUMBER), _DECIMAL)
        .when(F.lower(cell).isin("true", "false"), _BOOLEAN)
        .when(cell.contains("\ufffd"), _UNDECODED)
        .otherwise(_TEXT)
    )
