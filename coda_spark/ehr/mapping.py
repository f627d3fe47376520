"""Where a source keeps each concept. The built-in databases and a user's own site are described alike."""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from coda_spark.ehr.concepts import Conversion, conversions, dictionary
from coda_spark.toml_files import Toml

DATABASES = ("mimic3", "eicu", "mimic4")
SECONDS = {"minutes": 60, "hours": 3600}


@dataclass(frozen=True)
class Layout:
    """The columns of a table of events. A row belongs to the first of its three keys that it has."""

    stay: str | None = None
    admission: str | None = None
    person: str | None = None
    time: str | None = None  # without it, a row holds for the whole stay
    end: str | None = None
    time_unit: str | None = None  # if times are counted from admission
    revised: str | None = None  # of two values at one time, the later revision wins
    code: str | None = None
    value: str | None = None
    text: str | None = None  # the value as it was typed
    rate: str | None = None
    unit: str | None = None
    void: Toml | None = None  # a column, and its values that cancel a row
    missing: Sequence[float] = ()
    design: str | None = None  # the only one that reads this table


@dataclass(frozen=True)
class Item:
    """Rows of one table that hold one concept."""

    table: str
    code: str | None = None  # this column and the next take the place of the table's
    value: str | None = None
    codes: Sequence[str | int] = ()
    but: Sequence[str | int] = ()
    pattern: str | None = None
    unless: str | None = None
    unit: str | None = None  # whatever the row says
    blank_unit: str | None = None
    units: Mapping[str, Conversion] = field(default_factory=dict)
    missing: Sequence[float] = ()
    subtract: bool = False
    fallback: bool = False  # used only where the other items give nothing
    repeated: bool = False  # rows of one stay and time hold one value between them
    before_admission: bool = False  # though it is charted later


@dataclass(frozen=True)
class Database:
    name: str | None  # None for a user's own site
    tables: Mapping[str, Layout]
    items: Mapping[str, Sequence[Item]]  # for each concept, in order of preference
    stays: Toml  # a site's stay table
    time_format: str | None

    @staticmethod
    def of(name: str | None, content: Toml) -> Database:
        items = {
            concept: [Item(**entry | {"units": conversions(entry.get("units", {}))}) for entry in entries]
            for concept, entries in content["concepts"].items()
        }
        tables = {table: Layout(**entry) for table, entry in content["tables"].items()}
        return Database(name, tables, items, content.get("stays", {}), content.get("time_format"))

    @property
    def has_hospitals(self) -> bool:
        return self.name == "eicu" or "hospital" in self.stays

    def requires(self, table: str) -> bool:
        """Without it, patients would wrongly seem untreated or free of sepsis. A site needs all that it names."""
        deciding = (item for concept in ("sepsis", "vasopressor") for item in self.items.get(concept, ()))
        return self.name is None or any(item.table == table for item in deciding)


@functools.cache
def built_in(name: str) -> Database:
    return Database.of(name, dictionary(name))
