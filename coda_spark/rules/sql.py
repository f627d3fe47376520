"""A tree as Spark SQL."""

import math
from collections.abc import Sequence

from coda_spark.cells import Label
from coda_spark.rules.features import Feature
from coda_spark.rules.nodes import Leaf, Node, Split
from coda_spark.rules.sql_cells import Cell
from coda_spark.spark_sql import literal


def tree_sql(
    node: Node, features: Sequence[Feature], arms: Sequence[Label], cells: Sequence[Cell], indent: str = "  "
) -> str:
    if isinstance(node, Leaf):
        return literal(arms[node.arm])
    test = _goes_left(node, features[node.feature], cells[node.feature])
    left = tree_sql(node.left, features, arms, cells, indent + "  ")
    right = tree_sql(node.right, features, arms, cells, indent + "  ")
    return f"CASE WHEN {test}\n{indent}THEN {left}\n{indent}ELSE {right} END"


def _goes_left(split: Split, feature: Feature, cell: Cell) -> str:
    """A test that is null or false for the rows that go right."""
    if math.isinf(split.threshold):
        return f"NOT ({cell.is_missing()})"
    if feature.kind == "number":
        test = cell.at_most(split.threshold)  # Spark ranks NaN above every number
        return f"coalesce({test} OR isnan({cell.sql}), true)" if split.missing_left else test
    if feature.kind == "boolean":
        return f"{cell.is_missing()} OR {cell.is_false()}" if split.missing_left else cell.is_false()
    cut = int(split.threshold) + 1
    if feature.ordered and split.missing_left:  # text that is outside the order goes with the missing
        higher = feature.levels[cut:]
        return f"NOT coalesce({cell.is_among(higher)}, false)" if higher else "true"
    return cell.is_among(feature.levels[:cut], or_missing=split.missing_left)
