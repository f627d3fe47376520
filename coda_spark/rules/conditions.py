"""A plain comparison of one column: as an array of flags, as SQL, in words and as JSON."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from coda_spark.arrays import Bools, Floats
from coda_spark.cells import label_text
from coda_spark.rules.features import Feature
from coda_spark.rules.sql import Tested
from coda_spark.rules.text import level_tests, shown
from coda_spark.schemas.glossary import Glossary
from coda_spark.schemas.json_files import Json

# Each test on the right holds for the values, other than missing ones, for which that on the left does not.
_OPPOSITES = {
    "below": "at_least",
    "at_most": "above",
    "equal": "unequal",
    "among": "outside",
    "false": "true",
    "missing": "present",
}
_NEGATIONS = {negated: plain for plain, negated in _OPPOSITES.items()}
_NUMBER_WORDS = {
    "below": "is below",
    "at_least": "is at least",
    "at_most": "is at most",
    "above": "is above",
    "equal": "is",
    "unequal": "is not",
}
TESTS = {"number": tuple(_NUMBER_WORDS), "text": ("among", "outside"), "boolean": ("false", "true")}


@dataclass(frozen=True)
class Condition:
    """As in SQL, a missing value fails every comparison, unless the condition is `or_missing`."""

    feature: Feature  # of text, with the levels that "among" and "outside" speak of
    test: str
    value: float = 0.0  # for a number
    or_missing: bool = False

    def negated(self) -> Condition:
        return replace(self, test=(_OPPOSITES | _NEGATIONS)[self.test])

    def holds(self, values: Floats) -> Bools:
        """Return which rows meet it, from the feature's values as `Columns.read` gives them."""
        missing = np.isnan(values)
        plain = {
            "below": lambda: values < self.value,
            "at_most": lambda: values <= self.value,
            "equal": lambda: values == self.value,
            "among": lambda: values < len(self.feature.levels),
            "false": lambda: values == 0,
            "missing": lambda: missing,
        }
        held = plain[self.test]() if self.test in plain else ~plain[_NEGATIONS[self.test]]() & ~missing
        return held | missing if self.or_missing else held

    def sql(self, cell: Tested) -> str:
        """Return a test that is true where the condition holds, and else false or null."""
        if self.test == "missing":
            return cell.is_missing()
        if self.test in _NEGATIONS:
            opposite = replace(self.negated(), or_missing=not self.or_missing)
            return f"{cell.indicator(opposite.sql(cell))} = 0"
        if self.test == "among":
            return cell.is_among(self.feature.levels, or_missing=self.or_missing)
        if self.test == "at_most":
            return cell.at_most(self.value, or_missing=self.or_missing)
        if self.test == "equal":
            test = f"{cell.at_most(self.value)} AND {cell.indicator(cell.below(self.value))} = 0"
        else:
            test = cell.below(self.value) if self.test == "below" else cell.is_false()
        return f"{cell.is_missing()} OR ({test})" if self.or_missing else test

    def words(self, glossary: Glossary) -> str:
        missing = " (or missing)" if self.or_missing else ""
        return f"{shown(glossary.name(self.feature.column))} {self._predicate(glossary)}{missing}"

    def _predicate(self, glossary: Glossary) -> str:
        column, side = self.feature.column, int(self.test in _NEGATIONS)
        if self.test in ("missing", "present"):
            return ("is missing", "is recorded")[side]
        if self.feature.kind == "text":
            return level_tests([glossary.value(column, level) for level in self.feature.levels])[side]
        last_low = math.nextafter(self.value, -math.inf) if self.test in ("below", "at_least") else self.value
        if self.test not in ("equal", "unequal") and (sides := glossary.sides(column, last_low)):
            return level_tests(sides[side])[0]
        if self.feature.kind == "boolean":
            return f"is {self.test}"
        if self.test in ("equal", "unequal"):
            if self.value in (0, 1) and (answers := glossary.answers(column, 0)):
                return f"is {answers[int(self.value) ^ side]}"
        elif answers := glossary.answers(column, last_low):
            return f"is {answers[side]}"
        return f"{_NUMBER_WORDS[self.test]} {shown(glossary.amount(column, label_text(self.value)))}"

    def to_json(self) -> Json:
        stored: Json = {"column": self.feature.column, "type": self.feature.kind, "is": self.test}
        if self.test in _NUMBER_WORDS or self.feature.levels:
            stored["value"] = list(self.feature.levels) or self.value
        return stored | {"or_missing": self.or_missing}
