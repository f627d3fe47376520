"""Who is eligible: plain comparisons of covariates, which every source's rows must meet."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from coda_spark.arrays import Bools
from coda_spark.cells import loosely, read_labels, read_numbers
from coda_spark.rules.conditions import Condition
from coda_spark.rules.features import differs
from coda_spark.schemas.glossary import Glossary

Clause = tuple[Condition, ...]  # all of which hold
MOST_CLAUSES = 32


@dataclass(frozen=True)
class Criterion:
    """A patient meets it by meeting any of its clauses. As in SQL, a missing value fails every comparison."""

    clauses: tuple[Clause, ...]

    @staticmethod
    def of(clauses: Iterable[Clause]) -> Criterion:
        """Return the criterion in one order, so that to write it in another changes nothing."""
        ordered = {tuple(sorted(set(clause), key=repr)) for clause in clauses}
        return Criterion(tuple(sorted(ordered, key=repr)))

    @property
    def conditions(self) -> list[Condition]:
        return list(dict.fromkeys(each for clause in self.clauses for each in clause))

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(each.feature.column for each in self.conditions))

    def levels(self, column: str) -> set[str]:
        return {level for each in self.conditions if each.feature.column == column for level in each.feature.levels}

    def misspelt(self, column: str, labels: Iterable[str]) -> dict[str, str]:
        """Return each of `labels` that is a tested level but for case or spacing, with that level."""
        tested = self.levels(column)
        alike = {loosely(level): level for level in sorted(tested)}
        return {label: alike[loosely(label)] for label in labels if label not in tested and loosely(label) in alike}

    def admits(self, batch: pd.DataFrame, names: Mapping[str, str]) -> Bools:
        """Return which rows of a raw batch meet it. `names` has the user's name for each inner one.

        A row whose tested cell is unreadable or misspelt is let in, so that it is refused, and not lost.
        """
        inners, held, doubted = {name: inner for inner, name in names.items()}, {}, np.zeros(len(batch), bool)
        for condition in self.conditions:
            feature, cells = condition.feature, batch[inners[condition.feature.column]]
            if feature.kind == "text":
                codes, labels = read_labels(cells)
                values, misspelt = feature.places(labels)[codes], self.misspelt(feature.column, labels)
                doubted |= np.array([*(label in misspelt for label in labels), False])[codes]
            else:
                numbers, unreadable = read_numbers(cells)
                values = differs(numbers, 0) if feature.kind == "boolean" else numbers
                doubted |= unreadable
            held[condition] = condition.holds(values)
        return np.any([doubted, *(np.all([held[each] for each in clause], axis=0) for clause in self.clauses)], axis=0)

    def words(self, glossary: Glossary) -> list[str]:
        """Return each clause in words."""
        return [" and ".join(each.words(glossary) for each in clause) for clause in self.clauses]
