"""Where a source is, and what the user has stated about reading it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from coda_spark.errors import InputError
from coda_spark.io.csv.settings import CsvSettings
from coda_spark.io.readers.jdbc_settings import JdbcSettings

RULE, AGAINST = "rule", "against"  # the roles of a rule that is given: to be valued, or to be compared with


@dataclass(frozen=True)
class SourceSpec:
    name: str
    location: str  # fit to print
    form: str | None = None  # a file format, "table" or "jdbc"; None goes by the files' names
    where: str | None = None
    rename: Mapping[str, str] = field(default_factory=dict)
    recode: Mapping[str, str] = field(default_factory=dict)
    csv: CsvSettings = field(default_factory=CsvSettings)
    jdbc: JdbcSettings | None = None
    sheet: str | int | None = None
    value_labels: bool | None = None
    outcome: bool = True  # whether an auxiliary source's is read, if it has one

    @property
    def format_keys(self) -> list[str]:
        """The keys that are stated, of those that only some formats have."""
        keys = vars(self.csv) | {"sheet": self.sheet, "value_labels": self.value_labels}
        return [key for key, value in keys.items() if value is not None]


class Expression(NamedTuple):
    """Spark SQL that a user wrote, and the start and the end of a message about it."""

    sql: str
    subject: str
    remedy: str
    is_condition: bool

    @staticmethod
    def where(source: str, sql: str) -> "Expression":
        return Expression(
            sql, f"{source}: where", "Correct the SQL condition, which uses the table's own column names.", True
        )

    @staticmethod
    def rule(source: str, sql: str, stated_as: str = "--sql") -> "Expression":
        remedy = "Give one Spark SQL expression that uses covariates alone, with any text in single quotes."
        return Expression(sql, f"{source}: {stated_as}", remedy, False)

    def fails(self, cause: str) -> InputError:
        return InputError(f"{self.subject} fails: {cause}. {self.remedy}")
