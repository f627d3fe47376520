"""The disclosure rule: no number rests on fewer than `min_count` patients, or mostly on one."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from coda_spark.arrays import Additive, Bools, Floats, Ints
from coda_spark.data.limits import MIN_PATIENTS
from coda_spark.data.rows import one_row_each
from coda_spark.estimation.moments import by_unit

_FEW_VALUES = 4
_PLATEAU = 0.2  # of patients, who have one value of a factor


@dataclass(frozen=True)
class Contributions(Additive):
    """How the sum of each column is spread over the patients. It merges across batches."""

    patients: Ints  # who add anything
    squares: Floats  # the sum of the squares of what each adds
    largest: Floats  # of those squares

    @staticmethod
    def of(values: Floats, units: Ints | None) -> Contributions:
        squares = by_unit(values, units).T ** 2
        return Contributions(np.count_nonzero(squares, axis=1), squares.sum(axis=1), squares.max(axis=1, initial=0))

    def __add__(self, other: Contributions) -> Contributions:
        return replace(super().__add__(other), largest=np.maximum(self.largest, other.largest))

    def is_disclosive(self, min_count: int) -> Bools:
        """Return whether each sum rests on a few patients, or mostly on one. A sum of nobody tells of nobody."""
        is_few = (self.patients > 0) & (self.patients < min_count)
        return is_few | (self.largest > self.squares / 2) | ~np.isfinite(self.squares)


def has_enough(m: Floats, arm: Ints, unit: Ints, arms: int, min_count: int) -> Bools:
    """Return, for each arm, whether enough patients have the response `m`, and have other than its commonest value."""
    counted = one_row_each(unit)
    enough = np.zeros(arms, bool)
    for place in range(arms):
        values = m[counted][(arm[counted] == place) & ~np.isnan(m[counted])]
        if len(values) >= max(min_count, MIN_PATIENTS):
            commonest = np.unique(values, return_counts=True)[1].max()
            enough[place] = len(values) - commonest >= min_count and not len(values) / 4 < commonest < min_count
    return enough


def usual_value(response: Floats) -> float:
    """Return the value that half or more of the rows have, such as no event, or NaN. The others must not be few."""
    values, sizes = np.unique(response[~np.isnan(response)], return_counts=True)
    return float(values[sizes.argmax()]) if len(values) and 2 * sizes.max() >= sizes.sum() else math.nan


def sides_of(factor: Floats) -> Ints:
    """Return each patient's side of a model's factor: which of its few values they have, or whether its commonest."""
    _, sides, sizes = np.unique(factor, return_inverse=True, return_counts=True)
    if len(sizes) <= _FEW_VALUES:
        return sides
    return (sides == sizes.argmax()) * int(sizes.max() >= _PLATEAU * len(factor))


def sides_by_covariate(sides: Iterable[tuple[int, Ints]]) -> list[Ints]:
    """Return the sides of each covariate. Two factors of one are merged, since some combinations cannot occur."""
    joint: dict[int, Ints] = {}
    for covariate, side in sides:
        joint[covariate] = joint.get(covariate, 0) * _FEW_VALUES + side
    return list(joint.values())


def cross_table(sides: Sequence[Ints], among: Bools | slice = slice(None)) -> Ints:
    """Return the number of patients in each combination of these sides, which are all of the same patients."""
    places = [(np.bincount(side) > 0).cumsum()[side] - 1 for side in sides]
    shape = [int(each.max(initial=0)) + 1 for each in places]
    return np.bincount(np.ravel_multi_index(places, shape)[among], minlength=math.prod(shape)).reshape(shape)


def least_in_both(first: Ints, second: Ints) -> int:
    """Return the smallest count in their cross table, zeros too: else one newcomer would change what is withheld."""
    return int(cross_table([first, second]).min())


def sets_of_term(sides: Sequence[Ints], by_arm: Floats, arm: Ints) -> Ints:
    """Return the size of each set that a term tells apart where it acts. Arms with one coefficient count together."""
    acts = by_arm[arm] != 0
    alike = np.unique(by_arm, return_inverse=True)[1][arm]
    table = cross_table([alike, *sides], acts)
    return table[table.reshape(len(table), -1).any(axis=1)]
