"""A tree as Spark SQL, which holds with ANSI mode on or off."""

import math
import re
from collections.abc import Sequence

from coda_spark.cells import NUMBER, Label, label_text
from coda_spark.rules.features import Feature
from coda_spark.rules.nodes import Leaf, Node, Split
from coda_spark.spark_sql import literal


def tree_sql(node: Node, features: Sequence[Feature], arms: Sequence[Label], cells: Sequence[str]) -> str:
    if isinstance(node, Leaf):
        return literal(arms[node.arm])
    test = _goes_left(node, features[node.feature], cells[node.feature])
    left, right = (tree_sql(side, features, arms, cells).replace("\n", "\n  ") for side in (node.left, node.right))
    return f"CASE WHEN {test}\n  THEN {left}\n  ELSE {right} END"


def _goes_left(split: Split, feature: Feature, cell: str) -> str:
    """A test that is null or false for the rows that go right. Spark ranks NaN above every number."""
    if math.isinf(split.threshold):
        return f"{cell_text(cell)} IS NOT NULL"
    if feature.kind == "number":
        test = f"{cell} <= {literal(split.threshold)}"
        return f"coalesce({test} OR isnan({cell}), true)" if split.missing_left else test
    test = is_false(cell) if feature.level is None else is_level(cell, feature.level)
    return f"{cell_text(cell)} IS NULL OR {test}" if split.missing_left else test


def is_false(cell: str) -> str:
    return f"lower({cell_text(cell)}) IN ('false', '0', '0.0')"


def is_level(cell: str, level: str) -> str:
    test = f"CAST({cell} AS STRING) = {literal(level)}"
    if re.match(NUMBER, level) and label_text(float(level)) == level:
        # A code may arrive in a column of doubles, where 7 is spelt 7.0.
        fractional = f"typeof({cell}) RLIKE 'double|float|decimal.*,[1-9]'"
        test += f" OR ({fractional} AND try_cast({cell} AS DOUBLE) = {float(level)!r}D)"
    return test


def cell_text(cell: str) -> str:
    return f"nullif(CAST({cell} AS STRING), 'NaN')"
