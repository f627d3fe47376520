"""A tree as one Spark SQL expression, which holds with ANSI mode on or off."""

import math
import re
from collections.abc import Sequence

from coda_spark.cells import NUMBER, Label, label_text
from coda_spark.rules.features import Feature
from coda_spark.rules.nodes import Leaf, Node, Split


def quote_name(name: str) -> str:
    return "`" + name.replace("`", "``") + "`"


def literal(value: Label) -> str:
    if isinstance(value, str):
        # Spark expands ${...} even inside quotes, and a quote or semicolon can confuse a script splitter.
        plain = value.replace("\\", "\\\\")
        return "'" + re.sub(r"['$;\x00-\x1f]", lambda found: f"\\u{ord(found[0]):04x}", plain) + "'"
    return f"{value!r}D" if isinstance(value, float) else label_text(value)


def tree_sql(node: Node, features: Sequence[Feature], arms: Sequence[Label], cells: Sequence[str]) -> str:
    """`cells` holds the SQL that reads each feature's column."""
    if isinstance(node, Leaf):
        return literal(arms[node.arm])
    test = _goes_left(node, features[node.feature], cells[node.feature])
    left, right = (tree_sql(side, features, arms, cells).replace("\n", "\n  ") for side in (node.left, node.right))
    return f"CASE WHEN {test}\n  THEN {left}\n  ELSE {right} END"


def _goes_left(split: Split, feature: Feature, cell: str) -> str:
    """A test that is null or false for the rows that go right. Spark ranks NaN above every number."""
    text = f"nullif(CAST({cell} AS STRING), 'NaN')"
    if math.isinf(split.threshold):
        return f"{text} IS NOT NULL"
    if feature.kind == "number":
        test = f"{cell} <= {literal(split.threshold)}"
        return f"coalesce({test} OR isnan({cell}), true)" if split.missing_left else test
    if feature.level is None:
        test = f"lower({text}) IN ('false', '0', '0.0')"
    else:
        test = f"{text} = {literal(feature.level)}"
        if re.match(NUMBER, feature.level) and label_text(float(feature.level)) == feature.level:
            # A code may arrive in a column of doubles, where 7 is spelt 7.0.
            test += f" OR (typeof({cell}) <> 'string' AND try_cast({text} AS DOUBLE) = {float(feature.level)!r}D)"
    return f"({text} IS NULL OR {test})" if split.missing_left else f"({test})"
