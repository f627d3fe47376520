"""Names and values, spelt in Spark SQL."""

import re
from collections.abc import Iterable

from coda_spark.cells import Label, label_text


def quote_name(name: str) -> str:
    return "`" + name.replace("`", "``") + "`"


def literal(value: Label) -> str:
    if isinstance(value, str):
        # Spark expands ${...} even inside quotes, and a quote or semicolon can confuse a script splitter.
        plain = value.replace("\\", "\\\\")
        return "'" + re.sub(r"['$;\x00-\x1f]", lambda found: f"\\u{ord(found[0]):04x}", plain) + "'"
    return f"{value!r}D" if isinstance(value, float) else label_text(value)


def spelt(values: Iterable[object]) -> list[str]:
    return [label_text(value).strip().lower() for value in values]


def among(text: str, values: Iterable[object]) -> str:
    """In any case. False for a missing cell."""
    words = spelt(values)
    folded = text if all(map(str.isdigit, words)) else f"lower({text})"
    return f"coalesce({folded} IN ({', '.join(map(literal, words))}), false)"
