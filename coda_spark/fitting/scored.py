"""Rows once they are scored: only what the search and the values need of them."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np

from coda_spark.arrays import Bools, Floats, Ints, places, take_rows
from coda_spark.data.study import Sample
from coda_spark.engine.table import Kept


@dataclass(frozen=True)
class ScoredRows:
    """Rows are the first axis of each array, and the fastest in memory."""

    features: Floats  # of the rules that are searched
    scores: Floats  # rows x arms x (v, then the controls z)
    block: Ints
    group: Ints
    units: Ints | None  # None where each row is a patient
    leaf: Ints | None  # under a rule that is being evaluated
    # In the primary alone:
    given: Ints | None
    outcome: Floats | None
    weights: Floats | None  # rows x arms: one over the propensity

    def __len__(self) -> int:
        return len(self.block)

    def __getitem__(self, chosen: Bools) -> ScoredRows:
        return self.take(places(chosen))

    def take(self, at: Ints | slice) -> ScoredRows:
        return ScoredRows(*(None if each is None else take_rows(each, at) for each in vars(self).values()))  # type: ignore[arg-type]

    def at(self, arm: Ints) -> Floats:
        """Each row's scores for one arm: rows x (v, z)."""
        by_kind = self.scores.T.reshape(self.scores.shape[2], -1)
        return by_kind.take(arm * len(self) + np.arange(len(self)), axis=1).T

    def only(self, kinds: Sequence[int]) -> ScoredRows:
        return self if len(kinds) == self.scores.shape[2] else replace(self, scores=self.scores.T[list(kinds)].T)

    @staticmethod
    def join(parts: Sequence[ScoredRows]) -> ScoredRows:
        fields = zip(*(vars(part).values() for part in parts), strict=True)
        return ScoredRows(*(None if each[0] is None else np.concatenate([a.T for a in each], -1).T for each in fields))  # type: ignore[arg-type]


@dataclass(frozen=True)
class Scored:
    sample: Sample
    table: Kept[ScoredRows]  # each batch in the order of its blocks
    held: ScoredRows  # on the driver, for the search: all rows, or the part that `row_limit` allows
    kinds: tuple[int, ...]  # the scores that count: v, and the controls of the sources that lend

    @property
    def controls(self) -> int:
        return len(self.kinds) - 1


def borrowing_from(scored: Sequence[Scored], names: Collection[str]) -> list[Scored]:
    """As if no other source had been given."""
    primary, kinds, kept = scored[0], [0], []
    for place, each in enumerate(scored[1:]):
        if each.sample.name in names:
            kinds += primary.kinds[1 + place * each.controls :][: each.controls]
            kept.append(each)
    return [replace(primary, kinds=tuple(kinds)), *kept]
