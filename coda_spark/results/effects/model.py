"""The model of each patient's effect, with what it needs to read and check a user's rows."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from coda_spark.arrays import Floats, Ints
from coda_spark.cells import label_key, label_text
from coda_spark.errors import InputError
from coda_spark.rules.exceptions import Exceptions
from coda_spark.rules.rule import Rule
from coda_spark.rules.sql import Tested, Writer

if TYPE_CHECKING:
    from coda_spark.policy.effects.patients.surface import Surface

COLUMNS = "estimate", "low", "high"


@dataclass(frozen=True, repr=False)
class Inputs(Rule):
    """The columns that the effects read, as a rule with one leaf, so that they get the checks of any rule's input."""

    def and_those_of(self, rule: Rule) -> Inputs:
        return replace(self, _features=(*rule._features, *self._features))

    def _leaf(self, features: Floats) -> Ints:
        return np.zeros(len(features), np.int64)

    def _leaf_arms(self) -> tuple[int, ...]:
        return (0,)

    def _leaf_descriptions(self) -> tuple[str, ...]:
        return ("all patients",)

    def _sql(self, cells: Sequence[Tested], results: Sequence[str], writer: Writer) -> str:
        return results[0]

    def _pruned(self) -> Rule:
        return self


@dataclass(frozen=True)
class EffectModel:
    inputs: Inputs  # its features are the surface's, and then those of the exceptions
    surface: Surface
    exceptions: Exceptions

    def places(self, arm: object, versus: object, names: tuple[str, str] = ("arm=", "versus=")) -> tuple[int, int]:
        """Return the places of two labels among the arms. With two arms, one that is None is the other one."""
        labels = self.inputs._arms
        known = [label_key(label_text(label)) for label in labels]
        listed = f"The arms of {self.inputs._treatment!r} are {', '.join(map(repr, labels))}."

        def place(label: object, name: str) -> int | None:
            if label is not None and (key := label_key(label_text(label))) not in known:
                raise InputError(f"What was given as {name} is no arm. {listed}")
            return None if label is None else known.index(key)

        first, second = place(arm, names[0]), place(versus, names[1])
        if len(labels) == 2:
            first = (1 if second is None else 1 - second) if first is None else first
            second = 1 - first if second is None else second
        if first is None or second is None or first == second:
            raise InputError(f"Name two different arms to compare, as {names[0]} and {names[1]}. {listed}")
        return first, second

    def __call__(self, frame: pd.DataFrame, arm: int, versus: int, source: str) -> Floats:
        """Return rows x `COLUMNS`, with NaN where an exception bars either arm."""
        features = self.inputs._reading(frame, source).read(self.inputs._features)
        own, others = np.split(features, [features.shape[1] - len(self.exceptions.features)], axis=1)
        found = self.surface(own, arm, versus)
        bars = [each.arm in (arm, versus) for each in self.exceptions.contraindications]
        found[self.exceptions.members(others)[:, bars].any(axis=1)] = np.nan
        return found


def refuse_taken_columns(columns: Iterable[object], source: str) -> None:
    for column in columns:
        if str(column).lower() in COLUMNS:
            raise InputError(f"{source}: there is already a column {column!r}. Rename it, so that it is not lost.")
