"""Names and values, spelt in Spark SQL."""

import re
from collections.abc import Iterable

from coda_spark.cells import Label, label_text

# Spark expands ${...} even inside quotes, a quote or semicolon can confuse a script splitter, and the rest are unseen.
_UNSAFE = re.compile(r"['$;\x00-\x1f\x7f-\xa0\u2028\u2029\u202f]")
_SHORT_ESCAPES = {"\t": r"\t", "\n": r"\n", "\r": r"\r"}


def quote_name(name: str) -> str:
    return "`" + name.replace("`", "``") + "`"


def column_sql(name: str) -> str:
    """A column within the text of a statement, where backticks cannot shield every character."""
    plain = name.isprintable() and "${" not in name and ";" not in name
    return quote_name(name) if plain else f"IDENTIFIER({literal(quote_name(name))})"


def literal(value: Label) -> str:
    if isinstance(value, str):
        return "'" + _UNSAFE.sub(_escaped, value.replace("\\", "\\\\")) + "'"
    return f"{value!r}D" if isinstance(value, float) else label_text(value)


def _escaped(found: re.Match[str]) -> str:
    return _SHORT_ESCAPES.get(found[0], f"\\u{ord(found[0]):04x}")


def spelt(values: Iterable[object]) -> list[str]:
    return [label_text(value).strip().lower() for value in values]


def among(text: str, values: Iterable[object]) -> str:
    """In any case. False for a missing cell."""
    words = spelt(values)
    folded = text if all(map(str.isdigit, words)) else f"lower({text})"
    return f"coalesce({folded} IN ({', '.join(map(literal, words))}), false)"
