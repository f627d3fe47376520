"""The sums behind Table 1 and the histograms of the propensities, which the scoring pass takes from the primary.

Each is taken under three weights. `ROWS` is 1. `PATIENTS` is one over the number of the patient's rows, so that its sum
over any rows is at most their distinct patients. `WEIGHTED` is the inverse-propensity weight, or 0 for a row that may
not get every arm.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from coda_spark.arrays import Additive, Floats, Ints
from coda_spark.cells import label_text
from coda_spark.data.dataset import Dataset
from coda_spark.data.rows import Rows

ROWS, PATIENTS, WEIGHTED = range(3)
RECORDED, FIRST, SECOND, FOURTH, UNUSUAL = range(5)  # the count, powers of the deviation, and how many have one
BINS = 20
_MOST_LEVELS = 20  # the commonest are told apart


@dataclass(frozen=True)
class BaselineSums(Additive):
    sizes: Floats  # weights x arms
    unrestricted: Floats  # in each arm, the patients who may get every arm
    numbers: list[Floats]  # for each measurement: weights x arms x moments
    levels: list[Floats]  # for each category: weights x arms x (each of its levels, any other, missing)
    propensities: Floats  # the arm that it is for x weights x the arm given x bins


@dataclass(frozen=True)
class Measured:
    place: int
    centres: Floats  # each arm's median, which is its usual value if most share one
    scale: float

    def sums(self, x: Floats, arm: Ints, by_arm: Floats) -> Floats:
        moments = np.empty((5, len(x)))
        moments[RECORDED] = recorded = ~np.isnan(x[:, self.place])
        with np.errstate(over="ignore", invalid="ignore"):  # such a figure is left out of the table
            moments[FIRST] = np.where(recorded, (x[:, self.place] - self.centres[arm]) / self.scale, 0)
            moments[SECOND] = moments[FIRST] ** 2
            moments[FOURTH] = moments[SECOND] ** 2
            moments[UNUSUAL] = moments[FIRST] != 0
            return (by_arm @ moments.T).reshape(3, -1, 5)


@dataclass(frozen=True)
class Categorised:
    place: int
    levels: tuple[str, ...]
    cells: Ints  # each code's place among the levels, or after them. Last is that of a missing value
    low: float | None = None  # of a number with two values, whose codes are then 0 and 1

    def cell(self, x: Floats) -> Ints:
        column = x[:, self.place]
        codes = column if self.low is None else column != self.low
        return self.cells[np.where(np.isnan(column), -1, codes).astype(np.intp)]


@dataclass(frozen=True)
class BaselineTally:
    """Sums a batch of the primary's rows by arm."""

    measured: list[Measured]
    categorised: list[Categorised]

    @staticmethod
    def of(primary: Dataset) -> BaselineTally:
        encoding, rows, tally = primary.encoding, primary.training, BaselineTally([], [])
        given = [rows.arm == arm for arm in range(len(encoding.arms))]
        for place, inner in enumerate(encoding.layout.covariates):
            if inner in encoding.levels:
                counts, known = primary.profile.labels[inner].levels, encoding.levels[inner]
                commonest = set(sorted(counts, key=lambda level: (-counts[level], level))[:_MOST_LEVELS])
                levels = tuple(level for level in encoding.orders.get(inner, known) if level in commonest)
                places = {level: at for at, level in enumerate(levels)}
                cells = [*(places.get(level, len(levels)) for level in known), len(levels) + 1]
                tally.categorised.append(Categorised(place, levels, np.array(cells)))
            elif (held := primary.profile.numbers[inner].values) is not None and 0 < len(held) <= 2:
                values = (0.0, 1.0) if held <= {0, 1} else (min(held), max(held))
                levels = tuple(map(label_text, values))
                tally.categorised.append(Categorised(place, levels, np.array([0, 1, 3]), values[0]))
            else:
                numbers, column = primary.profile.numbers[inner], rows.x[:, place]
                centres = np.array([_usual(column[each], numbers.mean) for each in given])
                tally.measured.append(
                    Measured(place, centres, numbers.high / 2 - numbers.low / 2 if numbers.count else 1)
                )
        return tally

    def __call__(
        self, rows: Rows, propensity: Floats, inverse_propensity: Floats, units: Ints | None, permitted: Ints | None
    ) -> BaselineSums:
        arms, weights = propensity.shape[1], np.ones((3, len(rows)))
        if units is not None:
            _, patient, repeats = np.unique(units, return_inverse=True, return_counts=True)
            weights[PATIENTS] /= repeats[patient]
        is_unrestricted = True if permitted is None else (permitted == np.arange(arms)).all(axis=1)
        weights[WEIGHTED] = inverse_propensity[np.arange(len(rows)), rows.arm] * rows.mass * is_unrestricted
        by_arm = (weights[:, None] * (rows.arm == np.arange(arms)[:, None])).reshape(3 * arms, len(rows))

        def counted(cell: Ints, cells: int) -> Floats:
            index = rows.arm * cells + cell
            return np.array([np.bincount(index, each, arms * cells) for each in weights], float).reshape(3, arms, cells)

        # A stated propensity such as 0.35 lies on an edge, and rounding must not decide its side.
        bins = np.clip(propensity[:, int(arms == 2) :].T * BINS + 1e-6, 0, BINS - 1).astype(np.int64)
        return BaselineSums(
            sizes=by_arm.sum(axis=1).reshape(3, arms),
            unrestricted=np.bincount(rows.arm, weights[PATIENTS] * is_unrestricted, arms).astype(float),
            numbers=[each.sums(rows.x, rows.arm, by_arm) for each in self.measured],
            levels=[counted(each.cell(rows.x), len(each.levels) + 2) for each in self.categorised],
            propensities=np.array([counted(each, BINS) for each in bins]),
        )


def _usual(values: Floats, otherwise: float) -> float:
    recorded = np.sort(values[~np.isnan(values)])
    return float(recorded[len(recorded) // 2]) if len(recorded) else otherwise
