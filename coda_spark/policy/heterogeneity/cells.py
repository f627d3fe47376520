"""A covariate cut into a few cells, and the functions of them along which the effect may vary.

They depend on no outcome. Each table of functions is functions x cells, and missing values have the last cell.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from coda_spark.arrays import Bools, Floats, Ints
from coda_spark.data.limits import MIN_PATIENTS

_LOW_CUTS = np.array([0.02, 0.04, 0.07, 0.1, 0.15, 0.2, 0.26, 1 / 3, 0.42])
_CUTS = np.array([*_LOW_CUTS, 0.5, *(1 - _LOW_CUTS[::-1])])
_TAILS = np.array([0.1, 0.2, 1 / 3, 0.5])
_DEGREE = 4
_MOST_LEVELS = 100
_SMALL: type = np.int8  # holds any cell
_MOST_FACTORS = 10
_MISSING = 0.1  # of a covariate's prior


class Functions(NamedTuple):
    values: Floats  # functions x cells
    prior: Floats  # sums to 1

    @staticmethod
    def of(*kinds: tuple[Floats | Bools, float]) -> Functions:
        """Return the functions of several kinds. Those of one kind share its weight equally."""
        prior = np.concatenate([np.full(len(each), weight / max(len(each), 1)) for each, weight in kinds])
        return Functions(np.concatenate([each for each, _ in kinds], dtype=float), prior / prior.sum())


@dataclass(frozen=True)
class Ranges:
    """A number, or a category with an order, cut near its quantiles."""

    edges: Floats  # the highest value of each cell but the top one
    shares: Floats  # of the known values, in each cell that has them
    means: Floats  # of those cells, standardised
    has_gaps: bool
    ranks: Floats | None = None  # of each level of an ordered category

    @staticmethod
    def of(column: Floats, ranks: Floats | None = None, tolerance: float = 0.0) -> Ranges | None:
        """Return the cells, or None for fewer than two values. Those within `tolerance` stay together."""
        column = _ranked(column, ranks)
        known = np.sort(column[~np.isnan(column)])
        starts = 1 + np.flatnonzero(known[1:] > known[:-1] + 2 * tolerance)
        if not len(starts):
            return None
        cuts = np.unique(starts[_nearest(starts / len(known), _CUTS)])
        bounds = np.concatenate([[0], cuts, [len(known)]])
        shares = np.diff(bounds) / len(known)
        means = np.add.reduceat(known / np.abs(known[[0, -1]]).max(), bounds[:-1]) / np.diff(bounds)
        return Ranges(
            known[cuts - 1] + tolerance, shares, _standardised(means, shares), len(known) < len(column), ranks
        )

    def __len__(self) -> int:
        return len(self.shares) + 1

    def __call__(self, column: Floats) -> Ints:
        column = _ranked(column, self.ranks)
        cell = (column > self.edges[:, None]).sum(axis=0, dtype=_SMALL)
        cell[np.isnan(column)] = len(self.shares)
        return cell

    @cached_property
    def lines(self) -> Floats:
        """The cells' normal scores, on which no outlier has leverage."""
        return self._centred(_standardised(ndtri(self.shares.cumsum() - self.shares / 2), self.shares)[None])

    @property
    def directions(self) -> Functions:
        """Lines, a bend, every step, every inner range, and last whether the value is missing."""
        cells = np.arange(len(self.shares))
        first, last = (1 + ends[:, None] for ends in np.triu_indices(len(cells) - 2))
        return Functions.of(
            (np.vstack([self.lines, self._centred(self.means[None])]), 0.35),
            (self._bend, 0.17),
            (self._centred(cells > cells[:-1, None]), 0.35),
            (self._centred((cells >= first) & (cells <= last)), 0.13),
            (np.eye(len(self))[-1:], _MISSING),
        )

    @cached_property
    def factors(self) -> Functions:
        """What enters products. A tail is not centred, so that two make a corner."""
        low, high = self._below(_TAILS), 1 - self._below(1 - _TAILS)
        tails = np.pad(np.vstack([low, high]), ((0, 0), (0, 1)))
        gaps = np.eye(len(self))[len(self) - self.has_gaps :]
        return Functions.of(
            (self.lines, 0.1), (self._centred(low[-1:]), 0.1), (self._bend, 0.05), (tails, 0.75), (gaps, _MISSING)
        )

    @cached_property
    def curves(self) -> Floats:
        """Orthonormal polynomials in the rank."""
        root, ranks = np.sqrt(self.shares), 2 * self.shares.cumsum() - self.shares - 1
        powers = np.vander(ranks, min(_DEGREE + 1, len(ranks)), increasing=True)
        return self._centred(np.linalg.qr(powers * root[:, None])[0].T[1:] / root)

    def groups(self) -> dict[str, Bools]:
        """Return the cells of the lowest, middle and highest thirds, or of the nearest groups that ties allow."""
        low, up_to_high = self._below(np.array([1, 2]) / 3) > 0
        groups = {"lowest": low, "middle": up_to_high & ~low, "highest": ~up_to_high}
        shares = {name: cells @ self.shares for name, cells in groups.items() if cells.any()}
        sizes = {name: "third" if abs(share - 1 / 3) < 0.05 else f"{share:.0%}" for name, share in shares.items()}
        return {f"{name} {size}": np.append(groups[name], False) for name, size in sizes.items()}

    @property
    def _bend(self) -> Floats:
        return self._centred(self.lines[:, :-1] ** 2)

    def _below(self, shares: Floats) -> Floats:
        return (np.arange(len(self.shares)) <= _nearest(self.shares.cumsum()[:-1], shares)[:, None]).astype(float)

    def _centred(self, values: Floats | Bools) -> Floats:
        """Return the functions less their means, which missing values are taken to have."""
        centred = np.zeros((len(values), len(self)))
        centred[:, :-1] = values - (values @ self.shares)[:, None]
        return centred


@dataclass(frozen=True)
class Levels:
    """A category, or a number with two values. The common levels have a cell each, and the others share the next."""

    codes: Floats  # in rising order
    labels: tuple[str, ...]
    shares: Floats  # of the rows, in every cell
    most_lines: int

    @staticmethod
    def of(column: Floats, labels: Mapping[float, str], most_lines: int) -> Levels | None:
        """Return the cells, or None if all rows would be in one."""
        codes, counts = np.unique(column[~np.isnan(column)], return_counts=True)
        common = np.sort(np.argsort(-counts, kind="stable")[: min(_MOST_LEVELS, (counts >= MIN_PATIENTS).sum())])
        rows = np.array([*counts[common], counts.sum() - counts[common].sum(), len(column) - counts.sum()])
        if np.count_nonzero(rows) < 2:
            return None
        names = tuple(labels.get(code, "recorded") for code in codes[common].tolist())
        return Levels(codes[common], names, rows / len(column), most_lines)

    def __len__(self) -> int:
        return len(self.shares)

    def __call__(self, column: Floats) -> Ints:
        place = np.searchsorted(self.codes, column)
        cell = np.where(np.append(self.codes, np.nan)[place] == column, place, len(self.codes))
        return np.where(np.isnan(column), len(self) - 1, cell).astype(_SMALL)

    @cached_property
    def lines(self) -> Floats:
        """The flags of the commonest cells but the first, standardised."""
        flags = self._commonest[1 : 1 + self.most_lines]
        return np.array([_standardised(flag, self.shares) for flag in flags])

    @property
    def directions(self) -> Functions:
        """Each cell's flag, of which the last is whether the value is missing."""
        prior = np.sqrt(self.shares + 1e-9)
        return Functions(np.eye(len(self)), prior / prior.sum())

    @cached_property
    def factors(self) -> Functions:
        return Functions.of((self.lines[:1], 0.2), (self._commonest[:_MOST_FACTORS], 0.8))

    @property
    def curves(self) -> Floats:
        return self.lines[:_DEGREE]

    def groups(self) -> dict[str, Bools]:
        return dict(zip(self.labels, np.eye(len(self), dtype=bool), strict=False))

    @property
    def _commonest(self) -> Floats:
        return np.eye(len(self))[np.argsort(-self.shares, kind="stable")[: np.count_nonzero(self.shares)]]


Cells = Ranges | Levels


def _ranked(column: Floats, ranks: Floats | None) -> Floats:
    return column if ranks is None else np.append(ranks, np.nan)[np.nan_to_num(column, nan=-1).astype(np.intp)]


def _nearest(rising: Floats, targets: Floats) -> Ints:
    return np.searchsorted((rising[1:] + rising[:-1]) / 2, targets)


def _standardised(values: Floats, shares: Floats) -> Floats:
    centred = values - values @ shares
    return centred / (np.sqrt(centred**2 @ shares) or 1)
