"""Each value of an event is judged, converted, and summed for its stay."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from coda_spark.cells import NUMBER_LIKE
from coda_spark.ehr.concepts import SAME
from coda_spark.ehr.design import Reading
from coda_spark.ehr.events import KEYS
from coda_spark.ehr.expressions import cell, double, number
from coda_spark.spark_sql import literal

# A value counts under the first of these that holds. Most are settled by the first four, before they are even read.
_UNREAD = {
    "other_stays": "NOT coalesce(first OR (for_hospital AND stay IS NOT NULL), false)",
    "void": "void",
    "no_time": "low IS NOT NULL AND start IS NULL",
    "outside_window": "NOT (start < high AND (start >= low OR coalesce(end > low, false)))",
}
_READ = {
    "missing": "given IS NULL OR array_contains(absent, number) OR (number = 0 AND unit = '' AND conversion IS NULL)",
    "unreadable": "number IS NULL",
    "unknown_unit": "conversion IS NULL",
    "other_quantity": "size(conversion) = 0",
    "out_of_range": "NOT value BETWEEN least AND most",
    "used": "true",
}
VERDICTS = (*_UNREAD, *_READ)
CHANGES = ("converted", "prorated", "backdated")
_BACKDATED = 24 * 3600  # a total from before admission that is charted later than this is taken at its word
_BROADCAST_STAYS = 1_000_000


def keys_of(stays: DataFrame) -> DataFrame:
    """What a row of events may be joined on. A person or an admission stands for the first stay."""
    keys = ", ".join(f"IF({'true' if name == 'stay' else 'first'}, concat('{name} ', {name}), NULL)" for name in KEYS)
    lookup = stays.selectExpr(f"explode(array({keys})) AS key", "stay", "hospital", "admitted", "first")
    lookup = lookup.where("key IS NOT NULL")
    return F.broadcast(lookup) if stays.count() <= _BROADCAST_STAYS else lookup


@dataclass(frozen=True)
class Judge:
    readings: Sequence[Reading]

    def sums(self, events: DataFrame, keys: DataFrame) -> DataFrame:
        """From `Events.rows`, a row for each stay, measure and verdict, and for each time where order matters."""
        each, used = self._each, _is("used")
        ordered = each(lambda it: it.measure.concept.kind in ("first", "part") or it.item.repeated)
        times = " ".join(f"WHEN NOT void AND has_{it} AND {it} IS NULL THEN '{it}'" for it in ("began", "ended"))
        respelt = f"{_is('unreadable')} AND given RLIKE {literal(NUMBER_LIKE)}"
        groups = {
            "reading": "reading",
            "fault": f"CASE WHEN malformed THEN 'malformed' {times} WHEN {respelt} THEN 'respelt' END",
            "stay": f"IF({_is('other_stays')} OR for_hospital, NULL, stay)",
            "hospital": "IF(for_hospital, hospital, NULL)",
            "verdict": "verdict",
            "unit": f"IF({_is('unknown_unit')}, left(unit, 20), NULL)",
            "at": f"IF({used} AND {ordered}, coalesce(start, 0), NULL)",
            "revision": f"IF({used}, revision, NULL)",
        }
        # Decimals add up the same in any order. For "any" only the sign matters, and a rate can be tiny.
        signed = f"{each(lambda it: -1 if it.item.subtract else 1)} * share * value"
        amount = f"IF({each(lambda it: it.measure.concept.kind == 'any')}, signum(value), {signed})"
        rows = self._read(self._timed(events.join(keys, "key", "left"))).selectExpr(
            *(f"{sql} AS `{name}`" for name, sql in groups.items()),
            f"CAST(IF({used}, {amount}, NULL) AS DECIMAL(18, 6)) AS amount",
            f"{used} AND conversion != {_doubles(SAME)} AS converted",
            f"{used} AND share < 1 AS prorated",
            f"{used} AND backdated AS backdated",
        )
        totals = ["count(*) AS rows", "sum(amount) AS total", "min(amount) AS lowest"]
        sums = rows.groupBy(*groups).agg(*map(F.expr, totals), *(F.count_if(it).alias(it) for it in CHANGES))
        return sums.selectExpr(
            *(cell(name) for name in sums.columns if name != "verdict"),
            f"array({', '.join(map(literal, VERDICTS))})[verdict] AS verdict",
            f"{each(lambda it: literal(it.item.table))} AS `table`",
            f"{each(lambda it: literal(it.measure.name))} AS measure",
            f"{each(lambda it: it.item.fallback)} AS fallback",
            f"{each(lambda it: it.place)} AS place",
            f"{used} AND {each(lambda it: it.item.repeated)} AS repeated",
        )

    def _timed(self, rows: DataFrame) -> DataFrame:
        each, origin = self._each, f"IF({self._each(lambda it: bool(it.layout.time_unit))}, 0, admitted)"
        late = f"began > {origin} AND began < {origin} + {_BACKDATED}"
        return (
            rows.selectExpr(
                "*",
                f"{each(lambda it: it.measure.name == 'infusion')} AS for_hospital",
                f"{each(lambda it: _edge(it, 0))} AS low",
                f"{each(lambda it: _edge(it, 1))} AS high",
                f"coalesce({each(lambda it: it.item.before_admission)} AND {late}, false) AS backdated",
            )
            .selectExpr(
                "*", f"IF(backdated, 0, began - {origin}) AS start", f"IF(backdated, NULL, ended - {origin}) AS end"
            )
            .selectExpr("*", f"{_first_of(_UNREAD)} AS unread")
        )

    def _read(self, rows: DataFrame) -> DataFrame:
        each = self._each
        unit = f"coalesce({each(_fixed_unit)}, row_unit, {each(lambda it: literal(it.item.blank_unit or ''))})"
        shared = f"{each(lambda it: it.measure.concept.kind == 'sum')} AND end > start"
        return (
            rows.selectExpr(
                "*",
                f"{each(lambda it: double(it.measure.concept.range[0]))} AS least",
                f"{each(lambda it: double(it.measure.concept.range[1]))} AS most",
                f"{each(lambda it: _doubles([*it.item.missing, *it.layout.missing]))} AS absent",
                f"IF(unread IS NULL, {unit}, NULL) AS unit",
                f"IF(unread IS NULL, {number('given')}, NULL) AS number",
                f"IF({shared}, try_divide(least(end, high) - greatest(start, low), end - start), 1) AS share",
            )
            .selectExpr(
                "*", f"IF(unread IS NULL, try_element_at({each(_conversions)}, lower(unit)), NULL) AS conversion"
            )
            .selectExpr("*", "(number + get(conversion, 0)) * get(conversion, 1) AS value")
            .selectExpr("*", f"coalesce(unread, {_first_of(_READ)}) AS verdict")
        )

    def _each(self, constant: Callable[[Reading], object]) -> str:
        """SQL for what the row's own reading has."""
        constants = [str(constant(reading)) for reading in self.readings]
        distinct = list(dict.fromkeys(constants))
        places = ", ".join(str(distinct.index(each)) for each in constants)
        return f"array({', '.join(distinct)})[array({places})[reading]]"


def _is(verdict: str) -> str:
    """Verdicts are numbers until the rows are summed."""
    return f"verdict = {VERDICTS.index(verdict)}"


def _first_of(tests: Mapping[str, str]) -> str:
    return f"CASE {' '.join(f'WHEN {test} THEN {VERDICTS.index(name)}' for name, test in tests.items())} END"


def _edge(reading: Reading, side: int) -> str:
    window = reading.measure.window
    return double(3600 * window[side]) if window and reading.layout.time else "CAST(NULL AS DOUBLE)"


def _doubles(numbers: Sequence[float]) -> str:
    return f"array({', '.join(map(double, numbers))})" if numbers else "CAST(array() AS ARRAY<DOUBLE>)"


def _fixed_unit(reading: Reading) -> str:
    unit = reading.item.unit if reading.measure.concept.unit else ""
    return cell(None) if unit is None else literal(unit)


def _conversions(reading: Reading) -> str:
    units = {**reading.measure.concept.units, **reading.item.units}
    return f"map({', '.join(f'{literal(unit)}, {_doubles(how or ())}' for unit, how in units.items())})"
