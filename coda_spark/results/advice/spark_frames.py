"""A rule applied to a Spark frame, in the JVM alone."""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import count, repeat, starmap
from typing import Any
from uuid import uuid4

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as sql

from coda_spark.cells import MISSING_WORDS, NUMBER, Label, position, refuse_bad_numbers, refuse_storage
from coda_spark.engine.spark_table import by_position, storage_of_type
from coda_spark.frames import as_spark, levels_for_codes
from coda_spark.results.advice.case_mix import CaseMix, bounds_to_count
from coda_spark.results.advice.explanations import BY, REASON, explanations, no_advice
from coda_spark.results.advice.faults import REASONS, ColumnCounts, ranges_of
from coda_spark.results.advice.verdict import AdviceOptions, Verdict, check_input, folded_levels
from coda_spark.rules.features import Feature
from coda_spark.rules.rule import RECOMMENDED, Rule, refuse_taken_name
from coda_spark.rules.spelling import SEPARATORS, seen_levels, unchecked_levels
from coda_spark.rules.sql import SPARK, Cell, goes_left
from coda_spark.spark_sql import literal

_Tests = dict[tuple[str, str], Column]  # for a column and a count of its `ColumnCounts`, what holds for such a row


def recommend(rule: Rule, frame: DataFrame, options: AdviceOptions) -> tuple[DataFrame, Verdict]:
    """Return the lazy frame with its advice, and the verdict, for which the rule's columns are read once."""
    plain = by_position(frame)
    fields = {name: plain.schema.fields[position(frame.columns, name, options.source)] for name in rule._columns}
    added, verdict = recommendation(rule, plain, fields, options)
    refuse_taken_name(frame.columns, options.source, added)
    return plain.select("*", *added.values()).toDF(*frame.columns, *added), verdict


def recommend_in_pandas_api(rule: Rule, frame: Any, options: AdviceOptions) -> tuple[Any, Verdict]:
    """Return the same for a pandas-on-Spark frame, which keeps its index and its types."""
    copies = {name: f"{RECOMMENDED}_from_{uuid4().hex}" for name in rule._columns}
    extended = frame.copy()
    for name, copy in copies.items():
        column = extended.iloc[:, position(list(frame.columns), name, options.source)]
        extended[copy] = levels_for_codes(column) if column.dtype.name == "category" else column
    extended = extended.spark.analyzed  # only now can SQL find the copies by name
    tested = as_spark(extended[list(copies.values())])
    assert tested is not None
    fields = {name: tested.schema[copy] for name, copy in copies.items()}
    added, verdict = recommendation(rule, tested, fields, options)
    refuse_taken_name(frame.columns, options.source, added)
    for name, expression in added.items():
        extended[name] = extended.iloc[:, 0].spark.transform(lambda _, expression=expression: expression)
    return extended[[*frame.columns, *added]], verdict


def recommendation(
    rule: Rule, frame: DataFrame, fields: Mapping[str, sql.StructField], options: AdviceOptions
) -> tuple[dict[str, Column], Verdict]:
    """Return the columns to add, and the verdict. `fields` has the rule's columns under names that need no quotes."""
    columns = {name: _Column(field, name, options.source) for name, field in fields.items()}
    for name, codes in rule._codes.items():
        columns[name].blank(
            codes, is_number=any(each.column == name and each.kind != "text" for each in rule._features)
        )

    def cell(feature: Feature) -> Cell:
        column = columns[feature.column]
        return rule._cell(column.sql if feature.kind == "text" else column.number)

    cells = list(map(cell, rule._features))

    def of_leaf(values: Iterable[Label]) -> Column:
        return F.expr(rule._sql(cells, list(map(literal, values)), SPARK))

    tests = _tests(rule, columns)
    causes = [] if options.force else [each for each in tests if each[1] in REASONS]

    def unless_withheld(advice: Column, instead: Iterable[object]) -> Column:
        """For each cause, a row that has it gets that value."""
        chain: Any = F
        for cause, value in zip(causes, instead, strict=False):
            chain = chain.when(tests[cause], F.lit(value))
        return chain.otherwise(advice) if causes else advice

    verdict = Verdict([], {})
    if not frame.isStreaming:
        # A row with no advice is counted in a leaf of its cause, below zero.
        leaf = unless_withheld(of_leaf(range(len(rule._leaf_arms()))), count(-1, -1))
        verdict = _check_on_spark(rule, frame.withColumn("leaf", leaf), columns, cell, tests, causes, options)
    added = {RECOMMENDED: unless_withheld(F.expr(rule._arm_sql(cells)), repeat(None))}
    for name, values in explanations(rule, explain=options.explain, withholds=bool(verdict.withheld)).items():
        instead = starmap(no_advice, causes) if name == REASON else repeat(None)
        added[name] = of_leaf(values) if name == BY else unless_withheld(of_leaf(values), instead)
    return added, verdict


def _tests(rule: Rule, columns: Mapping[str, "_Column"]) -> _Tests:
    tests, ranges, known = {}, ranges_of(rule), seen_levels(rule._features)
    for name, kind in {feature.column: feature.kind for feature in rule._features}.items():
        column = columns[name]
        if kind != "text":
            values = F.expr(f"nanvl({rule._cell(column.number).number()}, NULL)")  # Spark ranks NaN above all
            tests[name, "missing"] = values.isNull()
            if name in ranges:
                tests |= {(name, key): test for key, test in ranges[name].tests(values).items()}
            continue
        tests[name, "missing"] = F.expr(rule._cell(column.sql).is_missing())
        if name in known:
            tests[name, "unseen"] = F.expr(column.is_unseen(known[name]))
            folded = F.translate(F.lower(F.expr(column.text)), SEPARATORS, "")
            tests[name, "respelt"] = folded.isin(folded_levels(rule, name)) & tests[name, "unseen"]
    return tests


def _check_on_spark(
    rule: Rule,
    frame: DataFrame,
    columns: Mapping[str, "_Column"],
    cell: Callable[[Feature], Cell],
    tests: _Tests,
    causes: Sequence[tuple[str, str]],
    options: AdviceOptions,
) -> Verdict:
    """Return the verdict from one aggregation, and refuse what is no number. `frame` has each row's `leaf`."""
    numeric = list(dict.fromkeys(feature.column for feature in rule._features if feature.kind != "text"))
    bounds, leaves = bounds_to_count(rule), range(len(rule._leaf_arms()) if rule._reference else 0)
    tested = unchecked_levels(rule._features) if options.whole else []

    plain: dict[Any, str] = {place: f"leaf = {place}" for place in (*range(-len(causes), 0), *leaves)}
    plain["advised"] = "leaf >= 0"
    for name in numeric:
        plain |= {(name, fault): test for fault, test in columns[name].faults().items()}
    for name, level in tested:
        plain["level", name, level] = rule._cell(columns[name].sql).is_among([level])
    for each in bounds:
        is_at_most = goes_left(cell(each.feature), each.feature, each.bound, missing_left=False)
        plain[each] = f"leaf >= 0 AND ({is_at_most})"
    totals = {key: F.expr(f"count_if({test})") for key, test in plain.items()}
    totals |= {key: F.count(F.when(test, 1)) for key, test in tests.items()}
    for name in seen_levels(rule._features):
        text = F.when(~tests[name, "missing"], F.expr(columns[name].text))
        totals[name, "known_levels"] = F.size(F.collect_set(F.when(~tests[name, "unseen"], text)))
        totals[name, "one_level"] = F.coalesce((F.min(text) == F.max(text)).cast("int"), F.lit(0))
    counts = Counter(dict(zip(totals, frame.select(*totals.values()).collect()[0], strict=True)))

    for name in numeric:
        refuse_bad_numbers(options.source, name, counts[name, "unreadable"], counts[name, "infinite"])
    by_column = {name: ColumnCounts(*(counts[name, key] for key in ColumnCounts._fields)) for name in rule._columns}
    by_cause = {cause: counts[-1 - place] for place, cause in enumerate(causes)}
    advised = CaseMix(counts["advised"], [counts[place] for place in leaves], {each: counts[each] for each in bounds})
    absent = [(name, level) for name, level in tested if not counts["level", name, level]]
    return check_input(rule, options, by_column, by_cause, advised, absent)


class _Column:
    """A column that the rule tests."""

    def __init__(self, field: sql.StructField, name: str, source: str) -> None:
        self.sql = field.name
        self.type = field.dataType
        self.is_binary = isinstance(self.type, sql.BinaryType)
        self.storage = storage_of_type(self.type)
        refuse_storage(source, name, self.storage)

    def blank(self, codes: Sequence[str], *, is_number: bool) -> None:
        """From here on, a cell that holds one of these is null."""
        self.sql = Cell(self.sql).without(codes, is_number=is_number).sql

    @property
    def text(self) -> str:
        return Cell(self.sql).text(any_bytes=self.is_binary)

    @property
    def number(self) -> str:
        """The cell as `read_numbers` reads it. A 32-bit float is left to the rule. A bare cast would take 5F for 5."""
        if self.storage != "text":
            return self.sql if isinstance(self.type, sql.FloatType) else f"CAST({self.sql} AS DOUBLE)"
        text = Cell(self.sql).text()
        return (
            f"CASE WHEN {text} RLIKE {literal(NUMBER)} THEN try_cast({text} AS DOUBLE) "
            f"WHEN lower({text}) = 'true' THEN 1D WHEN lower({text}) = 'false' THEN 0D END"
        )

    def faults(self) -> dict[str, str]:
        """Return a test for each way in which a cell of this type can fail to be a number."""
        faults = {}
        if self.storage in ("text", "float"):
            faults["infinite"] = f"abs({self.number}) = double('inf')"
        if self.storage == "text":
            words = ", ".join(map(literal, MISSING_WORDS))
            faults["unreadable"] = f"{self.number} IS NULL AND {Cell(self.sql).text()} NOT IN ({words})"
        return faults

    def is_unseen(self, seen: frozenset[int]) -> str:
        return Cell(self.sql).is_unseen(seen, fractional=self.storage == "float", binary=self.is_binary)
