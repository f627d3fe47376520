"""Rank-weighted average treatment effects (Yadlowsky, Fleming, Shah, Brunskill and Wager, 2025), as grf defines them.

TOC(q) is the mean benefit in the share q of patients who are ranked first, less that in all. AUTOC is its integral over
q, and Qini that of q TOC(q). Each is the integral of the benefit at rank u, times a weight w(u).
"""

import numpy as np

from coda_spark.arrays import Floats, Ints
from coda_spark.estimation.moments import by_unit

SHARES = np.arange(1, 10) / 10  # at which the curve is given
_EDGES = np.array([0.01, 0.02, 0.035, *np.arange(1, 20) / 20])  # of groups of ranks


def rank_groups(priority: Floats, mass: Floats) -> Ints:
    """Return each row's group of ranks, in which the highest priorities come first. There must be no ties."""
    order = np.argsort(-priority)
    ends = mass[order].cumsum()
    groups = np.empty(len(order), np.int64)
    groups[order] = np.searchsorted(_EDGES, (ends - mass[order] / 2) / ends[-1])
    return groups


def rates(benefit: Floats, group: Ints, mass: Floats, patient: Ints | None) -> tuple[Floats, Floats]:
    """Return the estimates of AUTOC, Qini and the TOC at each of `SHARES`, and their variances.

    `benefit` has the doubly robust scores. The rows of a group are tied, and group 0 is treated first.
    """
    sizes = np.bincount(group, mass)
    group, sizes = (np.cumsum(sizes > 0) - 1)[group], sizes[sizes > 0]
    shares, means = sizes / sizes.sum(), np.bincount(group, mass * benefit) / sizes
    ends, q = shares.cumsum()[:-1, None], SHARES
    # At the end of each group but the last: each weight, and its integral from 0.
    weights = np.hstack([-np.log(ends) - 1, 0.5 - ends, (ends < q) / q - 1])
    integrals = np.hstack([-ends * np.log(ends), ends * (1 - ends) / 2, np.minimum(ends, q) / q - ends])
    slopes = np.diff(integrals, axis=0, prepend=0, append=0) / shares[:, None]
    # A row moves its group's mean, and the ends of the groups.
    moves = weights * -np.diff(means)[:, None]
    by_ends = np.vstack([moves[::-1].cumsum(axis=0)[::-1], np.zeros(len(slopes.T))]) - (moves * ends).sum(axis=0)
    share, residual = mass / sizes.sum(), benefit - means[group]
    if patient is None:
        count, first, second = (np.bincount(group, share**2 * power) for power in (1, residual, residual**2))
        sandwich = second @ slopes**2 + 2 * first @ (slopes * by_ends) + count @ by_ends**2
    else:
        influence = (slopes[group] * residual[:, None] + by_ends[group]) * share[:, None]
        sandwich = (by_unit(influence, patient) ** 2).sum(axis=0)
    # A group without events must not look noiseless.
    floor = np.bincount(group, share**2) @ slopes**2 * np.average(residual**2, weights=share**2)
    return (shares * means) @ slopes, np.maximum(sandwich, floor)
