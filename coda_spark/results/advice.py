"""A rule applied to a frame of any kind: the frame with its recommendations, and what to doubt about them."""

import sys
from typing import Any, NamedTuple

import pandas as pd
from numpy.typing import NDArray

from coda_spark.errors import InputError
from coda_spark.frames import ACCEPTED, as_pandas, is_pandas_on_spark, is_polars_frame, is_spark_frame
from coda_spark.rules.features import Columns
from coda_spark.rules.rule import RECOMMENDED, Rule, refuse_taken_name
from coda_spark.rules.spelling import about_absent, unchecked_levels


class Advice(NamedTuple):
    frame: Any  # of the kind that was given, with the column "recommended" added
    warnings: list[str]


def advise(rule: Rule, frame: Any, source: str = "input", *, whole: bool = True) -> Advice:
    """A Spark frame takes at most one pass over the rule's columns, with no Python worker, and stays lazy.

    A rule of format 1 does not know which levels it saw. Its warning is that no row has a level that it tests, which
    says something only of a `whole` table.
    """
    if is_spark_frame(frame) or is_pandas_on_spark(frame):
        from coda_spark.results import spark_recommendations as spark

        recommend = spark.recommend if is_spark_frame(frame) else spark.recommend_in_pandas_api
        return Advice(*recommend(rule, frame, source, whole=whole))
    local = as_pandas(frame, rule._columns)
    if local is None:
        raise InputError(f"{source}: a {type(frame).__name__} cannot be used. Pass {ACCEPTED}.")
    refuse_taken_name(local.columns, source)
    columns = Columns(local, rule._format, source)
    recommended = rule._recommended(columns)
    warnings = rule._about_unseen(columns)
    if whole and len(local):
        tested = unchecked_levels(rule._features)
        warnings += about_absent((name, level) for name, level in tested if level not in columns.level_counts(name))
    return Advice(_with_column(frame, recommended), warnings)


def _with_column(frame: Any, recommended: NDArray[Any]) -> Any:
    if isinstance(frame, pd.DataFrame):
        return frame.assign(**{RECOMMENDED: recommended})
    import pyarrow as pa

    column = pa.array(recommended, pa.string() if recommended.dtype == object else None)
    if is_polars_frame(frame):
        return frame.with_columns(sys.modules["polars"].Series(RECOMMENDED, column))
    return type(frame).from_arrays(
        [*frame.columns, column], schema=frame.schema.append(pa.field(RECOMMENDED, column.type))
    )
