"""One table of events, cut down to the rows that are sought and put into one form."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from pyspark.sql import DataFrame

from coda_spark.ehr.design import Reading
from coda_spark.ehr.expressions import cell, key, matches, number, seconds
from coda_spark.ehr.mapping import SECONDS, Item, Layout
from coda_spark.ehr.raw import RawTable
from coda_spark.spark_sql import among, spelt

KEYS = ("stay", "admission", "person")


@dataclass(frozen=True)
class Events:
    table: RawTable
    layout: Layout
    readings: Sequence[Reading]
    time_format: str | None

    def __post_init__(self) -> None:
        for column in self._columns:  # before any table is scanned
            self.table.place(column)

    def rows(self, first: int, *, skim: bool) -> DataFrame:
        """A row for each reading of each row that is sought. The readings are numbered from `first`."""
        layout, tests = self.layout, [self._holds(reading.item) for reading in self.readings]
        table = (
            self.table.skimmed(self._columns, layout.code, self._codes) if skim and self.table.skimmable else self.table
        )
        text = table.select(self._columns, [layout.code, *(reading.item.code for reading in self.readings)])
        if "true" not in tests and not any(reading.item.but for reading in self.readings):
            sought = among(cell(layout.code), self._codes) if self._codes else " OR ".join(dict.fromkeys(tests))
            text = text.where(f"_malformed OR {sought}")
        chosen = ", ".join(f"IF({test}, array({place}), array())" for place, test in enumerate(tests, first))
        keys = (f"concat('{name} ', {key(cell(getattr(layout, name)))})" for name in KEYS if getattr(layout, name))
        givens = list(dict.fromkeys(map(self._given, self.readings)))
        places = ", ".join(str(givens.index(self._given(reading))) for reading in self.readings)
        shared = {
            "malformed": "_malformed",
            "key": f"coalesce({', '.join(keys)})",
            **{f"has_{name}": f"{cell(column)} IS NOT NULL" for name, column in self._times.items()},
            **{name: self._seconds(column) for name, column in self._times.items()},
            "revision": f"-{number(cell(layout.revised))}",
            "row_unit": cell(layout.unit),
            "void": among(key(cell(layout.void["column"])), layout.void["values"]) if layout.void else "false",
        }
        # `inline` keeps the optimiser from copying the reading of a cell into each use of it.
        rows = text.selectExpr("inline(array(struct(*)))").selectExpr(
            *(f"{sql} AS {name}" for name, sql in shared.items()),
            f"array({', '.join(givens)}) AS givens",
            f"IF(_malformed, array({first}), concat({chosen})) AS readings",
        )
        rows = rows.selectExpr(*shared, "givens", "explode_outer(readings) AS reading")
        rows = rows.where("reading IS NOT NULL")  # a plain explode would have Spark work out `readings` twice
        return rows.selectExpr(*shared, "reading", f"givens[array({places})[reading - {first}]] AS given")

    def with_plain_numbers(self) -> Events:
        layout = self.layout
        named = [layout.value, layout.rate, layout.revised, *(reading.item.value for reading in self.readings)]
        named += [layout.time, layout.end] if layout.time_unit else []
        return replace(self, table=self.table.with_plain_numbers([name for name in named if name]))

    def refuse(self, faults: Mapping[str, int]) -> None:
        """`faults` counts malformed rows, and for each time those in which it cannot be read."""
        self.table.refuse_malformed(faults.get("malformed", 0))
        for name, column in self._times.items():
            self.table.refuse_times(str(column), faults.get(name, 0), self.time_format, self.layout.time_unit)

    @property
    def _codes(self) -> list[str]:
        """Those of the table's own column, if they alone say which rows are sought."""
        items = [reading.item for reading in self.readings]
        listed = all(item.codes and not item.code for item in items)
        return spelt(code for item in items for code in item.codes) if listed else []

    @property
    def _times(self) -> dict[str, str | None]:
        return {"began": self.layout.time, "ended": self.layout.end}

    @property
    def _columns(self) -> list[str]:
        layout, items = self.layout, [reading.item for reading in self.readings]
        named = [layout.stay, layout.admission, layout.person, layout.time, layout.end, layout.revised, layout.code]
        named += [layout.value, layout.text, layout.rate, layout.unit, (layout.void or {}).get("column")]
        return [name for name in (*named, *(each.code for each in items), *(each.value for each in items)) if name]

    def _holds(self, item: Item) -> str:
        code = cell(item.code or self.layout.code)
        tests = [
            item.codes and among(code, item.codes),
            item.but and f"NOT {among(code, item.but)}",
            item.pattern and matches(code, item.pattern),
            item.unless and f"NOT {matches(code, item.unless)}",
        ]
        return " AND ".join(str(test) for test in tests if test) or "true"

    def _given(self, reading: Reading) -> str:
        """The value as text. A row that needs none counts as 1."""
        layout, column = self.layout, reading.item.value or self.layout.value
        by_code = reading.measure.name == "infusion" or (reading.measure.name == "sepsis" and not reading.item.value)
        if column is None or by_code:
            return "'1'"
        if reading.measure.concept.kind == "any" and layout.rate:
            rate = cell(layout.rate)
            return f"IF({rate} IS NOT NULL AND {number(rate)} > 0, {rate}, coalesce({cell(column)}, {rate}))"
        if layout.text:  # such as "GREATER THAN 500", which is to count as unreadable rather than missing
            return f"coalesce({cell(column)}, IF({cell(layout.text)} IS NULL, NULL, 'text'))"
        return cell(column)

    def _seconds(self, column: str | None) -> str:
        if self.layout.time_unit:
            return f"{SECONDS[self.layout.time_unit]} * {number(cell(column))}"
        return seconds(cell(column), self.time_format)
