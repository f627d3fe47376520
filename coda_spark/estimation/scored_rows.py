"""Rows once they are scored: only what the search and the values need of them."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import chain

import numpy as np

from coda_spark.arrays import Bools, Floats, Ints, join_rows, places, take_rows
from coda_spark.data.dataset import Dataset
from coda_spark.engine.interface import Kept
from coda_spark.estimation.moments import GroupedMoments
from coda_spark.rules.exceptions import after_exceptions


@dataclass(frozen=True)
class ScoredRows:
    """A batch of scored rows. Rows are the first axis of each array, and the fastest in memory."""

    features: Floats  # of the rules that are searched
    scores: Floats  # rows x arms x (v, then the controls z)
    block: Ints
    group: Ints
    units: Ints | None  # None where each row is a patient
    leaf: Ints | None  # under a rule that is being evaluated
    weight: Floats | None  # the sampling weight, if there is one
    routes: Ints | None  # rows x arms, as in `Exceptions`; None if there are no exceptions
    permitted: Ints | None  # likewise
    stranded: Bools | None  # likewise
    # In the primary alone:
    given: Ints | None
    outcome: Floats | None  # completed, if need be
    seen: Floats | None  # as in `Rows`
    residual: Floats | None  # the outcome less mu
    weights: Floats | None  # rows x arms: one over the propensity. A source with `early` has them too
    shift_response: Floats | None = None  # on the driver alone, and laid out as `scores`: as in `Scorer.shift_response`
    subgroup: Ints | None = None  # in the primary: rows x the ways in which patients are divided
    early: Floats | None = None  # rows x arms x intermediates: their scores, if the sample has `OwnModels`
    site: Ints | None = None  # with the engine alone, in a sample of several sites: as in `Encoding.site_of`
    ungiven: Bools | None = None  # with the engine alone: as `Ungiven` gives it

    @property
    def mass(self) -> Floats:
        return np.ones(len(self)) if self.weight is None else self.weight

    def __len__(self) -> int:
        return len(self.block)

    def __getitem__(self, chosen: Bools) -> ScoredRows:
        return self.take(places(chosen))

    def take(self, at: Ints | slice) -> ScoredRows:
        return ScoredRows(*(None if each is None else take_rows(each, at) for each in vars(self).values()))  # type: ignore[arg-type]

    def at(self, arm: Ints) -> Floats:
        """Return each row's score and controls under its `arm`, as rows x (v, z)."""
        by_kind = self.scores.T.reshape(self.scores.shape[2], -1)
        return by_kind.take(arm * len(self) + np.arange(len(self)), axis=1).T

    def permit(self, arm: Ints | int) -> Ints:
        """Return the arm that each row gets, after any exceptions, if a rule says `arm`."""
        return after_exceptions(np.broadcast_to(arm, len(self)), self.permitted)

    def as_permitted(self) -> ScoredRows:
        """Return these rows with each arm's scores replaced by those of the arm that an exception puts in its place."""
        if self.permitted is None:
            return self
        return replace(self, scores=np.take_along_axis(self.scores.T, self.permitted.T[None], axis=1).T)

    def only(self, columns: Sequence[int]) -> ScoredRows:
        """Return these rows with only these columns of `scores`."""
        return self if len(columns) == self.scores.shape[2] else replace(self, scores=self.scores.T[list(columns)].T)

    def less(self, costs: Floats) -> ScoredRows:
        """Return these rows with each arm's cost taken off v, which only the primary has."""
        if self.outcome is None or not costs.any():
            return self
        scores = self.scores.copy(order="K")
        scores[:, :, 0] -= costs
        return replace(self, scores=scores)

    def weighted(self) -> ScoredRows:
        """Return these rows with every score times the row's sampling weight."""
        return self if self.weight is None else replace(self, scores=(self.scores.T * self.weight).T)

    @staticmethod
    def join(parts: Sequence[ScoredRows]) -> ScoredRows:
        fields = zip(*(vars(part).values() for part in parts), strict=True)
        return ScoredRows(*(None if each[0] is None else join_rows(each) for each in fields))  # type: ignore[arg-type]


@dataclass(frozen=True)
class ScoreColumns:
    """The layout of the last axis of `ScoredRows.scores`: v comes first, then a run of controls for each source."""

    controls: Mapping[str, range]  # by the source's name

    @staticmethod
    def of(sources: Sequence[str], width: int) -> ScoreColumns:
        starts = range(1, 1 + len(sources) * width, width or 1)
        return ScoreColumns({name: range(start, start + width) for name, start in zip(sources, starts, strict=True)})

    @property
    def places(self) -> list[int]:
        return [0, *chain.from_iterable(self.controls.values())]

    @property
    def control_count(self) -> int:
        return sum(map(len, self.controls.values()))

    def only(self, sources: Collection[str]) -> ScoreColumns:
        return ScoreColumns({name: run for name, run in self.controls.items() if name in sources})


@dataclass(frozen=True)
class Scored:
    """A dataset once it is scored."""

    dataset: Dataset
    table: Kept[ScoredRows]
    held: ScoredRows  # on the driver, for the search: all rows, or the part that `row_limit` allows
    columns: ScoreColumns  # those that count
    curves: Sequence[GroupedMoments] = ()  # of a time to an event, in the primary: each arm's `curve_sums`


def patient_numbers(samples: Sequence[ScoredRows]) -> Ints | None:
    """Return a number for each row's patient, over these samples end to end, or None if each row is a patient."""
    if all(rows.units is None for rows in samples):
        return None
    numbers, start = [], 0
    for rows in samples:
        own = np.arange(len(rows)) if rows.units is None else np.unique(rows.units, return_inverse=True)[1]
        numbers.append(start + own)
        start += len(rows)
    return np.concatenate(numbers)


def borrowing_from(scored: Sequence[Scored], names: Collection[str]) -> list[Scored]:
    """Return the primary and the named sources, as if no other had been given."""
    primary, *sources = scored
    lenders = [source for source in sources if source.dataset.name in names]
    return [replace(primary, columns=primary.columns.only(names)), *lenders]
