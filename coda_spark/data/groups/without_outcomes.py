"""A missing outcome is made up for from like patients who have theirs, so a group in which nobody does is refused."""

from collections.abc import Iterator, Sequence

import numpy as np

from coda_spark.arrays import Bools, Floats, Ints
from coda_spark.data.encoding import Encoding
from coda_spark.data.groups.groups import Covariates, Group
from coda_spark.data.groups.never_given import never_given
from coda_spark.data.limits import MIN_PATIENTS
from coda_spark.data.rows import Rows
from coda_spark.data.source import PRIMARY
from coda_spark.errors import InputError

_LARGE = 0.05  # of an arm
_MANY_OUTCOMES = 15  # that a group would have at its arm's rate: their absence is no chance
_ABRUPT = 0.6  # of that rate, among the group's neighbours. Where outcomes only thin out, weights can make up for them


def refuse_groups_without_outcomes(rows: Rows, encoding: Encoding, *, clustered: bool) -> None:
    if group := group_without_outcomes(rows, encoding, clustered=clustered):
        raise InputError(
            f"{PRIMARY}, column {encoding.layout.names['y']!r} (the setting outcome): {group} "
            'Set missing_outcome = "drop" to get results for the patients who have it.'
        )


def group_without_outcomes(rows: Rows, encoding: Encoding, *, clustered: bool) -> str:
    """Return the end of a sentence about the outcome that names such a group, or empty text if there is none."""
    layout, known = encoding.layout, ~np.isnan(rows.y)
    for place, arm in enumerate(encoding.arms):
        given = rows.arm == place
        if (given & ~known).sum() < max(_LARGE * given.sum(), MIN_PATIENTS):
            continue
        for inners, values, at in _searches(rows, encoding, given):
            is_text = [inner in encoding.levels for inner in inners]
            share, columns = _unseen(
                values[at], is_text, known[at], len(encoding.arms), rows.unit[at] if clustered else None
            )
            lacking = share * at.sum()
            if lacking >= _LARGE * given.sum() and lacking * known[at].mean() >= _MANY_OUTCOMES:
                names = " and ".join(repr(layout.names[inners[column]]) for column in columns)
                return (
                    f"in arm {arm!r} it is never recorded, or hardly ever, for about {lacking / given.sum():.0%} of "
                    f"patients, who have or lack certain values of {names}, so nobody can stand in for them."
                )
    return ""


def _searches(rows: Rows, encoding: Encoding, given: Bools) -> Iterator[tuple[list[str], Floats, Bools]]:
    """Those who lack an intermediate are no such group: they left before it, and covariates say who is like them."""
    yield encoding.layout.covariates, rows.x, given
    for inner, column in zip(encoding.layout.intermediates, rows.m.T, strict=True):
        yield [inner], column[:, None], given & ~np.isnan(column)


def _unseen(
    values: Floats, is_text: Sequence[bool], known: Bools, arms: int, units: Ints | None
) -> tuple[float, list[int]]:
    """The share of these patients who are in groups without outcomes, and the columns that set the groups."""
    if known.all() or not known.any():
        return 0.0, []
    covariates = Covariates(values, is_text, MIN_PATIENTS, units)
    known = known[: len(covariates.x)]
    found = never_given(covariates, known, np.ones(len(known), bool), arms)
    groups = [group for group in found if _is_abrupt(covariates, group, known)]
    inside = np.any([covariates.inside(group) for group in groups], axis=0)
    return float(inside.mean()), sorted({side.column for group in groups for side in group})


def _is_abrupt(covariates: Covariates, group: Group, known: Bools) -> bool:
    """A level, a flag and a missing value have no neighbours."""
    inside = covariates.inside(group)
    for side in group:
        along = side.sign * covariates.x[:, side.column]
        if side.members is not None or len(covariates.values[side.column]) <= 2 or np.isnan(along[inside]).mean() > 0.5:
            continue
        beside = covariates.inside(tuple(other for other in group if other != side)) & ~inside & ~np.isnan(along)
        if beside.any():
            farthest = np.sort(along[beside])[: inside.sum()][-1]
            if known[beside & (along <= farthest)].mean() <= _ABRUPT * known.mean():
                return False
    return True
