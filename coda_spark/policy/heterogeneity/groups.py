"""How the effect changes with a covariate: its size in two or three groups, and a word for their pattern."""

import math

import numpy as np

from coda_spark.arrays import Bools, Ints
from coda_spark.estimation.intervals import wald
from coda_spark.policy.heterogeneity.cells import Cells, Ranges
from coda_spark.policy.heterogeneity.contrast import CellSums
from coda_spark.schemas.estimates import Value
from coda_spark.schemas.heterogeneity import Shape

_CLEAR = 1.64  # standard errors between two groups


def shown_groups(cells: Cells, sums: CellSums, patients: Ints, fewest: int, *, by_gaps: bool) -> dict[str, Bools]:
    """Return the cells of two or three groups, or of none. `patients` is the two arms x cells."""
    gaps = np.arange(len(cells)) == len(cells) - 1

    def large(groups: dict[str, Bools]) -> dict[str, Bools]:
        return {name: each for name, each in groups.items() if (patients @ each).min() >= fewest}

    groups = large({"recorded": ~gaps, "missing": gaps}) if by_gaps else {}
    if len(groups) < 2:
        groups = large(cells.groups())
    if len(groups) < 2:
        return {}
    if len(groups) > 2 and not isinstance(cells, Ranges):
        z = sums.standardised(np.array(list(groups.values()), float)) @ sums.score
        names = [list(groups)[at] for at in np.argsort(z, kind="stable")[[0, -1]]]
        groups = {name: groups[name] for name in names}
    # The whole less the groups would give away the effect in a few patients who are in none.
    rest = ~np.any(list(groups.values()), axis=0)
    if (patients @ rest).sum() < fewest:
        largest = max(groups, key=lambda name: (patients @ groups[name]).sum())
        groups[largest] = groups[largest] | rest
    return groups


def effects_in(groups: dict[str, Bools], sums: CellSums, effect: float, scale: float, alpha: float) -> dict[str, Value]:
    """Return each group's effect, weighted by overlap. `sums` are about the constant `effect`, in units of `scale`."""
    flags = np.array(list(groups.values()), float).reshape(-1, len(sums.score))
    means = flags / (flags @ sums.information)[:, None]
    estimates, errors = scale * (effect + means @ sums.score), scale * np.sqrt(sums.variances(means))
    found = zip(groups, estimates.tolist(), errors.tolist(), strict=True)
    return {name: Value(estimate, se, *wald(estimate, se, alpha)) for name, estimate, se in found}


def shape_of(effects: dict[str, Value]) -> Shape:
    """Return what the effect does over two or three groups that are in order."""
    first, *middle, last = effects.values()

    def above(one: Value, other: Value) -> float:
        return (one.estimate - other.estimate) / math.hypot(one.se, other.se)

    if middle and min(above(middle[0], first), above(middle[0], last)) > _CLEAR:
        return "peaks"
    if middle and max(above(middle[0], first), above(middle[0], last)) < -_CLEAR:
        return "dips"
    return "differs" if abs(above(last, first)) < _CLEAR else "rises" if last.estimate > first.estimate else "falls"
