"""A rule applied to a frame of any kind: the frame with its recommendations, and what to doubt about them."""

import sys
from itertools import groupby
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from coda_spark.arrays import Bools, Ints
from coda_spark.errors import InputError
from coda_spark.frames import ACCEPTED, as_pandas, is_pandas_on_spark, is_polars_frame, is_spark_frame, type_named
from coda_spark.results.advice.case_mix import AtMost, CaseMix, bounds_to_count
from coda_spark.results.advice.explanations import REASON, explanations, no_advice
from coda_spark.results.advice.faults import ColumnCounts, ranges_of
from coda_spark.results.advice.verdict import AdviceOptions, Verdict, check_input, folded_levels
from coda_spark.rules.features import Columns, Feature
from coda_spark.rules.rule import RECOMMENDED, Rule, refuse_taken_name
from coda_spark.rules.spelling import count_unseen, digest, folded, seen_levels, unchecked_levels

_Flags = dict[tuple[str, str], Bools]  # for a column and a kind of fault, the rows that have it


class Advice(NamedTuple):
    frame: Any  # of the kind that was given, with the column "recommended" added
    warnings: list[str]
    withheld: dict[str, int]  # for each reason, the rows that it leaves with no advice


def advise(
    rule: Rule,
    frame: Any,
    source: str = "input",
    *,
    whole: bool = True,
    explain: bool = False,
    force: bool = False,
    remedy: str = "pass force=True",
) -> Advice:
    """Return the frame with its recommendations, and the warnings of the check.

    Rows that fail the check raise `UnlikeInput`. With `force` that is a warning, and every row gets advice.
    A Spark frame takes one pass over the rule's columns, with no Python worker, and stays lazy. Only a `whole` table
    is warned of for having no row with a level that a rule of format 1 tests.
    """
    options = AdviceOptions(source, whole, explain, force, remedy)
    if is_spark_frame(frame) or is_pandas_on_spark(frame):
        from coda_spark.results.advice import spark_frames

        recommend = spark_frames.recommend if is_spark_frame(frame) else spark_frames.recommend_in_pandas_api
        advised, verdict = recommend(rule, frame, options)
    else:
        advised, verdict = _recommend(rule, frame, options)
    return Advice(advised, verdict.warnings, verdict.withheld)


def checked_arms(rule: Rule, frame: Any, *, force: bool) -> tuple[NDArray[Any], list[str]]:
    """Return the arms of `Rule.predict`, with None for a row that gets no advice, and the warnings of the check."""
    local = as_pandas(frame, rule._columns)
    if local is None:
        raise InputError("input: predict takes a pandas or polars frame. For a Spark frame, use transform.")
    options = AdviceOptions("input", whole=False, explain=False, force=force, remedy="pass force=True")
    leaf, cause, _, verdict = check_rows(rule, local, options)
    arms = rule._recommended(leaf)
    if verdict.withheld:
        arms = arms.astype(object)
        arms[cause >= 0] = None
    return arms, verdict.warnings


class Checked(NamedTuple):
    leaf: Ints
    cause: Ints  # for each row, the place among `causes` of the one that leaves it with no advice, or else -1
    causes: list[tuple[str, str]]
    verdict: Verdict


def check_rows(rule: Rule, local: pd.DataFrame, options: AdviceOptions) -> Checked:
    """Return what the check finds of each row, or raise `UnlikeInput` for a fault of them all."""
    columns = rule._reading(local, options.source)
    leaf = rule._leaf(columns.read(rule._features))
    by_column, flags = _count_columns(rule, columns)
    causes = [] if options.force else list(flags)
    cause = np.full(len(leaf), -1)  # the first that a row has
    for place in reversed(range(len(causes))):
        cause[flags[causes[place]]] = place
    withheld = cause >= 0
    absent = [each for each in unchecked_levels(rule._features) if each[1] not in columns.level_counts(each[0])]
    by_cause = dict(zip(causes, np.bincount(cause[withheld], minlength=len(causes)).tolist(), strict=True))
    verdict = check_input(rule, options, by_column, by_cause, _count_case_mix(rule, columns, leaf, ~withheld), absent)
    return Checked(leaf, cause, causes, verdict)


def _recommend(rule: Rule, frame: Any, options: AdviceOptions) -> tuple[Any, Verdict]:
    local = as_pandas(frame, rule._columns)
    if local is None:
        raise InputError(f"{options.source}: {type_named(frame)} cannot be used. Pass {ACCEPTED}.")
    leaf, cause, causes, verdict = check_rows(rule, local, options)
    withheld = cause >= 0
    beside = explanations(rule, explain=options.explain, withholds=bool(verdict.withheld))
    refuse_taken_name(local.columns, options.source, beside)
    frame = _with_column(frame, RECOMMENDED, rule._recommended(leaf), withheld)
    for name, by_place in beside.items():
        values = np.array(by_place, object if isinstance(by_place[0], str) else np.int32)[leaf]
        if name == REASON:
            values[withheld] = np.array([no_advice(*each) for each in causes], object)[cause[withheld]]
        frame = _with_column(frame, name, values, withheld & (values.dtype != object))
    return frame, verdict


def _count_columns(rule: Rule, columns: Columns) -> tuple[dict[str, ColumnCounts], _Flags]:
    """Return the counts of each of the rule's columns, and the rows that have each fault."""
    flags: _Flags = {}
    by_column, ranges, known = {}, ranges_of(rule), seen_levels(rule._features)
    for name, kind in {feature.column: feature.kind for feature in rule._features}.items():
        if kind != "text":
            values = pd.Series(columns.read([Feature(name, "number")])[:, 0])
            tests = ranges[name].tests(values) if name in ranges else {}
            counts = {key: int(test.sum()) for key, test in tests.items()}
            by_column[name] = ColumnCounts(missing=int(values.isna().sum()), **counts)
            flags |= {(name, key): tests[key].to_numpy() for key in ("code", "absurd") if tests}
            continue
        levels = columns.level_counts(name)
        by_column[name] = ColumnCounts(len(columns.frame) - sum(levels.values()))
        if name in known:
            seen, tested = known[name], set(folded_levels(rule, name))
            respelt = tuple(level for level in levels if folded(level) in tested and digest(level) not in seen)
            flags[name, "respelt"] = columns.read([Feature(name, "text", respelt)])[:, 0] < len(respelt)
            by_column[name] = by_column[name]._replace(
                unseen=count_unseen(levels, seen),
                respelt=int(flags[name, "respelt"].sum()),
                known_levels=sum(digest(level) in seen for level in levels),
                one_level=int(len(levels) == 1),
            )
    return by_column, flags


def _count_case_mix(rule: Rule, columns: Columns, leaf: Ints, advised: Bools) -> CaseMix:
    at_most: dict[AtMost, int] = {}
    for feature, tests in groupby(bounds_to_count(rule), attrgetter("feature")):
        values = columns.read([feature])[advised]
        at_most |= {test: int((values <= test.bound).sum()) for test in tests}
    return CaseMix(int(advised.sum()), np.bincount(leaf[advised], minlength=len(rule._leaf_arms())).tolist(), at_most)


def _with_column(frame: Any, name: str, values: NDArray[Any], null: Bools) -> Any:
    if isinstance(frame, pd.DataFrame):
        column = values
        if null.any():  # in a type that has nulls, so that the arm 1 does not become 1.0
            column = values.copy() if values.dtype == object else pd.array(values)
            column[null] = None
        return frame.assign(**{name: column})
    import pyarrow as pa

    column = pa.array(values, pa.string() if values.dtype == object else None, mask=null)
    if is_polars_frame(frame):
        return frame.with_columns(sys.modules["polars"].Series(name, column))
    return type(frame).from_arrays([*frame.columns, column], schema=frame.schema.append(pa.field(name, column.type)))
