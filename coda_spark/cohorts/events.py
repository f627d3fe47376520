"""Picks the rows of each table of events that a study's queries match, in one form, and scans them."""

from __future__ import annotations

import functools
from collections import defaultdict
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from dataclasses import dataclass, replace
from urllib.parse import unquote

from py4j.protocol import Py4JJavaError
from pyspark.errors import PySparkException
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from coda_spark.cohorts.expressions import DAY, cell, key, matches, midnight, number, seconds
from coda_spark.cohorts.layouts import SECONDS, Item, TableLayout
from coda_spark.cohorts.queries import Query
from coda_spark.cohorts.raw_tables import RawTable
from coda_spark.engine.caching import cached
from coda_spark.errors import InputError
from coda_spark.schemas.units import known_units
from coda_spark.spark_sql import among, literal, spelt

KEYS = ("stay", "admission", "person")
_LONGEST_SHIFT = DAY
_WEST, _EAST = 12 * 3600, 14 * 3600  # the farthest that a clock is behind UTC, and ahead of it
_FEW_IDS = 1000  # more are joined, as Spark is slow to plan a long list


@dataclass(frozen=True)
class Events:
    table: RawTable
    layout: TableLayout
    queries: Mapping[int, Query]  # by their number among all of a source's
    time_format: str | None

    def __post_init__(self) -> None:
        for column in self._columns:  # before any table is scanned
            self.table.place(column)

    def rows(self, *, skim: bool) -> DataFrame:
        """Return a row for each pair of a row and a query that matches it. `skim` reads plain CSV by lines, for speed.

        `began` and `ended` are instants. `day` is the midnight of the row's own date, and `drift` how far its zone has
        carried `began` outside that day. So `began - drift` can be compared with a date.
        """
        layout, queries = self.layout, list(self.queries.values())
        text, chosen = self._matching_rows(skim=skim)
        keys = (f"concat('{name} ', {key(cell(getattr(layout, name)))})" for name in KEYS if getattr(layout, name))
        givens = list(dict.fromkeys(map(self._given, queries)))
        first, places = min(self.queries), ", ".join(str(givens.index(self._given(each))) for each in queries)
        is_counted = any(each.measure.kind == "count" for each in queries)
        shared = {
            "malformed": "_malformed",
            "key": f"coalesce({', '.join(keys)})",
            **{
                f"has_{name}": f"coalesce({cell(time)}, {cell(date)}) IS NOT NULL"
                for name, (time, date) in self._times.items()
            },
            **{name: self._seconds(name) for name in self._times},
            "day": self._day("began"),
            "has_clock": f"{self._clock('began')} IS NOT NULL" if layout.date else "true",
            "is_death": f"startswith({cell(layout.code)}, '{layout.death_code}')"
            if layout.death_code
            else str(layout.deaths),
            "revision": f"-{number(cell(layout.revised))}",
            "row_unit": self._unit(),
            "code": self._counted_code() if is_counted else cell(None),
            "void": among(key(cell(layout.void.column)), layout.void.values) if layout.void else "false",
        }
        # `inline` keeps the optimiser from copying the reading of a cell into each use of it.
        rows = text.selectExpr("inline(array(struct(*)))").selectExpr(
            *(f"{sql} AS {name}" for name, sql in shared.items()),
            f"array({', '.join(givens)}) AS givens",
            f"IF(_malformed, array({first}), {chosen}) AS queries",
        )
        rows = rows.selectExpr(*shared, "givens", "explode_outer(queries) AS query")
        rows = rows.where("query IS NOT NULL")  # a plain explode would have Spark work out `queries` twice
        given = f"givens[array({places})[query - {first}]] AS given"
        drift = f"coalesce(least(began - day, 0) + greatest(began - day - {DAY - 1}, 0), 0) AS drift"
        return self._spread(rows.selectExpr(*shared, "query", given, drift))

    def with_plain_numbers(self) -> Events:
        layout = self.layout
        named = [layout.value, layout.rate, layout.revised, *(each.item.value for each in self.queries.values())]
        named += [layout.time, layout.end] if layout.time_unit else []
        columns = [name for name in named if name]
        return replace(self, table=self.table.with_plain_numbers(columns))

    def refuse(self, faults: Mapping[str, int]) -> None:
        """Refuse the table if `faults` counts any malformed rows, rounded ids or unreadable times."""
        self.table.refuse_malformed(faults.get("malformed", 0))
        if rounded := faults.get("rounded"):
            column = self.layout.stay or self.layout.admission or self.layout.person
            raise InputError(
                f"{self.table.title}, column {column!r}: {rounded:,} ids have lost digits, so their events belong to "
                "nobody. Export them as whole numbers or text."
            )
        for name, (time, date) in self._times.items():
            self.table.refuse_times(str(date or time), faults.get(name, 0), self.time_format, self.layout.time_unit)

    def _matching_rows(self, *, skim: bool) -> tuple[DataFrame, str]:
        """Return the rows as text, and SQL for the numbers of the queries that match a row."""
        layout, items = self.layout, [query.item for query in self.queries.values()]
        table = self.table
        if skim and table.skimmable:
            table = table.skimmed(self._columns, layout.code, self._codes)
        text = table.select(self._columns, [layout.code, *(item.code for item in items)])
        sets = list(dict.fromkeys(item.ids for item in items if item.ids))
        joined = sets if sum(map(len, sets)) > _FEW_IDS else []
        if joined:
            text = text.join(self._lookup(joined), F.expr(f"{key(cell(layout.code))} = _id"), "left")
        by_test = defaultdict(list)
        for place, query in self.queries.items():
            by_test[self._matches_item(query.item, joined)].append(str(place))
        if "true" not in by_test and not any(item.but for item in items):
            sought = among(cell(layout.code), self._codes) if self._codes else " OR ".join(by_test)
            text = text.where(f"_malformed OR {sought}")
        arrays = (f"IF({test}, array({', '.join(places)}), array())" for test, places in by_test.items())
        return text, f"concat({', '.join(arrays)})"

    def _lookup(self, sets: list[frozenset[int]]) -> DataFrame:
        """Return each id, with the places of the sets that hold it."""
        listed = ";".join(",".join(map(str, ids)) for ids in sets)
        spark = self.table.fields.sparkSession
        places = spark.range(1, numPartitions=1).select(F.posexplode(F.split(F.lit(listed), ";")))
        pairs = places.selectExpr("pos", "explode(split(col, ',')) AS _id")
        return F.broadcast(pairs.groupBy("_id").agg(F.collect_list("pos").alias("_sets")))

    def _spread(self, rows: DataFrame) -> DataFrame:
        """Return the rows with each total of a whole shift starting at the stay's previous one, or at admission."""
        spread = {place: each.item for place, each in self.queries.items() if each.item.since_previous}
        if not spread:
            return rows
        blank = " OR ".join(
            f"(query = {place} AND {number('given')} = {value})"
            for place, item in spread.items()
            for value in item.missing
        )
        earlier = "PARTITION BY key, query ORDER BY began RANGE BETWEEN UNBOUNDED PRECEDING AND 0.001 PRECEDING"
        previous = f"max(IF(given IS NULL OR {blank or 'false'}, NULL, began)) OVER ({earlier})"
        start = f"greatest(coalesce({previous}, least(began, 0)), began - {_LONGEST_SHIFT})"
        is_spread = f"query IN ({', '.join(map(str, spread))}) AND began IS NOT NULL"
        times = {"began": f"IF({is_spread}, {start}, began)", "ended": f"IF({is_spread}, began, ended)"}
        return rows.withColumns({name: F.expr(sql) for name, sql in times.items()})

    @property
    def _codes(self) -> list[str]:
        """The codes of the table's own column, if they alone say which rows are sought. Otherwise none."""
        items = [query.item for query in self.queries.values()]
        if self._source_ids:
            return []
        if all(item.ids for item in items):
            ids = sorted({each for item in items for each in item.ids or ()})
            return [f"{each}{end}" for each in ids for end in ("", ".0")] if len(ids) <= _FEW_IDS else []
        listed = all(item.codes and not item.code and not item.starts for item in items)
        return list(dict.fromkeys(spelt(code for item in items for code in item.codes))) if listed else []

    @property
    def _source_ids(self) -> list[int]:
        listed = (each for query in self.queries.values() for each in query.item.source_ids)
        return sorted(set(listed)) if self.layout.source_code else []

    def _counted_code(self) -> str:
        """Return SQL for the code by which events are counted: one source code may map to several standard rows."""
        code, source = key(cell(self.layout.code)), key(cell(self.layout.source_code))
        return f"IF({among(source, self._source_ids)}, {source}, {code})" if self._source_ids else code

    @property
    def _times(self) -> dict[str, tuple[str | None, str | None]]:
        return {"began": (self.layout.time, self.layout.date), "ended": (self.layout.end, self.layout.end_date)}

    @property
    def _columns(self) -> list[str]:
        layout, items = self.layout, [query.item for query in self.queries.values()]
        named = [layout.stay, layout.admission, layout.person, layout.revised, layout.code]
        named += [layout.time, layout.date, layout.end, layout.end_date, layout.supply, layout.source_code]
        named += [layout.value, layout.text, layout.rate, layout.unit, layout.unit_id]
        named += [layout.void.column] if layout.void else []
        return [name for name in (*named, *(each.code for each in items), *(each.value for each in items)) if name]

    def _matches_item(self, item: Item, joined: list[frozenset[int]]) -> str:
        code = cell(item.code or self.layout.code)
        listed = [among(code, item.codes)] if item.codes else []
        listed += [f"coalesce(startswith(lower({code}), {literal(start.lower())}), false)" for start in item.starts]
        if item.ids in joined:
            listed = [f"coalesce(array_contains(_sets, {joined.index(item.ids)}), false)"]
        elif item.ids is not None:
            listed = [among(key(code), sorted(item.ids)) if item.ids else "false"]
        if item.source_ids and self.layout.source_code:
            listed.append(among(key(cell(self.layout.source_code)), sorted(item.source_ids)))
        tests = [
            listed and f"({' OR '.join(listed)})",
            item.but and f"NOT {among(code, item.but)}",
            item.pattern and matches(code, item.pattern),
            item.unless and f"NOT {matches(code, item.unless)}",
        ]
        return " AND ".join(str(test) for test in tests if test) or "true"

    def _given(self, query: Query) -> str:
        """Return SQL for the value as text. A row that needs none counts as 1."""
        layout, measure, column = self.layout, query.measure, query.item.value or self.layout.value
        if not measure.reads_values:
            if column is None or measure.kind == "presence" or not (measure.concept.positive or query.item.value):
                return "'1'"
            if layout.rate:
                rate = cell(layout.rate)
                return f"IF({rate} IS NOT NULL AND {number(rate)} > 0, {rate}, coalesce({cell(column)}, {rate}))"
        if layout.text:  # such as "GREATER THAN 500", which is to count as unreadable rather than missing
            return f"coalesce({cell(column)}, IF({cell(layout.text)} IS NULL, NULL, 'text'))"
        return cell(column)

    def _unit(self) -> str:
        layout, unit = self.layout, cell(self.layout.unit)
        if layout.unit_id:
            names = ", ".join(f"'{concept}', {literal(name)}" for concept, name in known_units()["omop"].items())
            concept = f"nullif({key(cell(layout.unit_id))}, '0')"
            return f"coalesce(try_element_at(map({names}), {concept}), {concept}, {unit})"
        if layout.unit_in_code:
            last = f"regexp_extract({cell(layout.code)}, '//.*//(.+)$', 1)"
            return f"nullif(nullif(coalesce({unit}, {last}), 'UNK'), '')"
        return unit

    def _seconds(self, name: str) -> str:
        layout, (time, date) = self.layout, self._times[name]
        if layout.time_unit:
            return f"{SECONDS[layout.time_unit]} * {number(cell(time))}"
        moment = self._clock(name)
        if date:
            moment = f"coalesce({moment}, {seconds(cell(date), self.time_format, date_will_do=True)})"
        if name == "began":
            return moment
        if date:  # an end with no time of day holds that whole day
            moment = f"{moment} + IF({moment} = coalesce({self._day(name)}, {midnight(moment)}), {DAY}, 0)"
        if layout.supply:  # as in Circe, its last day is that many days after its first
            days = number(cell(layout.supply))
            moment = f"coalesce({moment}, IF({days} > 0, {self._day('began')} + ({days} + 1) * {DAY}, NULL))"
        return moment

    def _day(self, name: str) -> str:
        date = self._times[name][1]
        return midnight(seconds(cell(date), self.time_format, date_will_do=True)) if date else "CAST(NULL AS DOUBLE)"

    def _clock(self, name: str) -> str:
        """Return SQL for a time, unless it lies on the row's date in no zone: some ETLs fill in a placeholder."""
        layout, (time, date) = self.layout, self._times[name]
        stated = seconds(cell(time), self.time_format, date_will_do=layout.static or bool(layout.date))
        if not date:
            return stated
        is_far = f"{stated} - {self._day(name)} NOT BETWEEN {-_EAST} AND {DAY + _WEST - 1}"
        return f"IF({is_far}, NULL, {stated})" if time else "CAST(NULL AS DOUBLE)"


def scan(
    tables: Mapping[str, Events],
    reduce: Callable[[DataFrame], DataFrame],
    cleanup: ExitStack,
    may_have_decimal_commas: bool,
    *,
    skim: bool = True,
) -> DataFrame:
    """Return what `reduce` keeps of all the tables' rows, which must have the columns `query`, `fault` and `rows`.

    They are read in one job, as a gzip file keeps only one core busy. If `may_have_decimal_commas`, a CSV table with a
    number such as 0,5 is read again.
    """
    largest_first = sorted(tables.values(), key=lambda each: -each.table.local_bytes)  # its one task ends last
    parts = (each.rows(skim=skim) for each in largest_first)
    try:
        kept = cached(reduce(functools.reduce(lambda first, second: first.union(second), parts)), cleanup)
        faults = kept.where("fault IS NOT NULL").groupBy("query", "fault").sum("rows").collect()
    except (PySparkException, Py4JJavaError) as fault:
        _raise_for_table(tables, fault)
        raise
    again = {}
    for name, events in tables.items():
        counts: dict[str, int] = {}
        for query, kind, rows in faults:
            if query in events.queries:  # a row may have several queries
                counts[kind] = counts.get(kind, 0) + rows
        if skim and events.table.skimmable and "malformed" in counts:  # its rows may only be spanning lines
            again[name] = events
        elif may_have_decimal_commas and events.table.unsurveyed and counts and "malformed" not in counts:
            again[name] = events.with_plain_numbers()
        else:
            events.refuse(counts)
    if not again:
        return kept
    read_again = scan(again, reduce, cleanup, may_have_decimal_commas, skim=False)
    replaced = [number for events in again.values() for number in events.queries]
    return kept.where(~F.col("query").isin(replaced)).union(read_again)


def _raise_for_table(tables: Mapping[str, Events], fault: Exception) -> None:
    """Raise the fault as that of the table which Spark names or, where it names none, which cannot be read alone."""
    for table in (each.table for each in tables.values()):
        paths = (unquote(file).rpartition(":")[2].lstrip("/") for file in table.fields.inputFiles())
        if any(path in unquote(str(fault)) for path in paths):
            with table.faults():
                raise fault
    for table in (each.table for each in tables.values()):
        with table.faults():
            table.fields.where("malformed").count()
