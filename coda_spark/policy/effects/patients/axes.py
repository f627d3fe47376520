"""A feature on a grid of round numbers with many patients between any two, and the shapes that it offers.

A shape is a *table*: its value at each knot, and last for a missing value. It is linear between the knots, so all that
is learned of the feature rests on cells of many patients.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np
from scipy.special import ndtri

from coda_spark.arrays import Floats, Ints, bins_of
from coda_spark.policy.effects.curves import Curve

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_MOST_CELLS = 200
_WINDOW = 0.15  # of a cell's patients, on either side of a quantile: its knot is a round number among them
_REACH = 0.6  # a line goes on beyond the last knot, by so much of that knot's distance from the median
_JOINTS = np.array([0, 0.05, 0.15, 0.3, 0.5, 0.7, 0.85, 0.95, 1])  # the quantiles at which a smooth shape bends
_HINGES = np.array([0.15, 0.3, 0.5, 0.7, 0.85])
_RAMPS = 0.15, 0.3  # the shares of the cells that a slow step rises across
_WAVES = 3
_SKEWED = 0.97  # a line that is less correlated than this with the normal scores has them as a rival
_SD = 0.5  # of every shape that is no flag, as of a step at the median, so that one prior serves all
_LINE, _SQUARE, _HINGE, _STEP, _LEVEL = 0.3, 0.05, 0.15, 0.45, 0.2  # the shares of a feature's prior


class Axis:
    """One feature's shapes. `lines`, `waves`, `hinges`, `steps` and `levels` have their places in `tables`."""

    def __init__(self, feature: int, knots: Floats, column: Floats, fewest: int, *, is_category: bool = False) -> None:
        """`column` has a value for each patient. A category's knots are its codes, and the last but one is "other"."""
        self.feature, self.knots, self.is_category = feature, knots, is_category
        lower, share = self._located(column)
        size = len(knots) + 1
        patients = np.bincount(lower, 1 - share, size) + np.bincount(lower + 1, share, size)
        self._shares = patients / len(column)
        present = self._shares[:-1]
        self._ranks = (present.cumsum() - present / 2) / (present.sum() or 1)

        is_common = np.minimum(patients, len(column) - patients) >= fewest
        has_flag = is_common & (is_category | (np.arange(size) == size - 1))
        if is_category:  # a level that training did not show keeps its prior spread
            has_flag[-3:-1] = has_flag.any(), False
        lines = self._lines() if len(knots) > 1 and not is_category else []
        waves, hinges, steps = (self._waves(lines), self._hinges(lines[0]), self._steps()) if lines else ([], [], [])
        balance = np.array([(mean := self._shares @ step) * (1 - mean) for step in steps])
        kinds = [
            (lines, _LINE * (len(knots) > 2) * np.ones(len(lines)) / max(len(lines), 1)),
            (waves, _SQUARE * (np.arange(len(waves)) == 0)),
            (hinges, _HINGE * np.ones(len(hinges)) / max(len(hinges), 1)),
            (steps, _STEP * balance / (balance.sum() or 1)),
            (np.eye(size)[has_flag], _LEVEL * is_common[has_flag] / max(is_common[has_flag].sum(), 1)),
        ]
        self.tables = np.array([table for tables, _ in kinds for table in tables]).reshape(-1, size)
        prior = np.concatenate([shares for _, shares in kinds])
        self.prior = prior / (prior.sum() or 1)  # of each shape, as a factor of a large term
        ends = np.cumsum([0, *(len(shares) for _, shares in kinds)]).tolist()
        self.lines, self.waves, self.hinges, self.steps, self.levels = map(range, ends, ends[1:])

    def is_flag(self, shape: int) -> bool:
        return shape >= self.steps.start

    def interpolation(self, column: Floats) -> csr_array:
        """Returns the matrix that takes a table to its value on each row."""
        from scipy.sparse import csr_array

        lower, share = self._located(column)
        entries = np.column_stack([1 - share, share]).ravel(), np.column_stack([lower, lower + 1]).ravel()
        return csr_array((*entries, np.arange(0, 2 * len(column) + 1, 2)), (len(column), len(self.knots) + 1))

    def curve(self, table: Floats) -> Curve:
        """Returns the table as a curve, with only the knots at which it bends."""
        slopes = np.concatenate([[0], (table[1:-1] - table[:-2]) / (self.knots[1:] - self.knots[:-1]), [0]])
        bends = np.abs(slopes[1:] - slopes[:-1]) > 1e-8 * (np.abs(slopes[1:]) + np.abs(slopes[:-1]))
        bends[0] |= not bends.any()
        return Curve(self.feature, self.knots[bends], table[:-1][bends], float(table[-1]))

    def fitted(self, column: Floats, values: Floats, fewest: int) -> Floats:
        """Returns the table nearest to each column of `values`. A level of under `fewest` rows gets their mean."""
        spread, centres = self.interpolation(column), values.mean(axis=0)
        gram, cross = (spread.T @ spread).toarray(), spread.T @ (values - centres)
        is_level = self.is_category | (np.arange(len(gram)) == len(self.knots))
        cross[is_level & (gram.diagonal() < fewest)] = 0
        rises = np.diff(np.eye(len(gram))[~is_level], axis=0)  # a knot that few rows reach follows its neighbours
        return centres + np.linalg.solve(gram + 0.01 * rises.T @ rises + 1e-6 * np.eye(len(gram)), cross)

    def _located(self, column: Floats) -> tuple[Ints, Floats]:
        """Returns the place in a table below each value, and how far it is towards the next."""
        knots, missing = self.knots, np.isnan(column)
        inside = np.where(missing, knots[0], column).clip(knots[0], knots[-1])
        lower = (bins_of(knots, inside) - 1).clip(0)
        share = (inside - knots[lower]) / np.append(np.diff(knots), 1)[lower]
        lower[missing], share[missing] = len(knots) - 1, 1
        return lower, share

    def _lines(self) -> list[Floats]:
        """Returns the straight line, and for a skewed number its normal scores, which are much like its logarithm."""
        line = self._scaled((self.knots - self.knots[0]) / np.ptp(self.knots))
        scores = self._smooth(ndtri(self._ranks.clip(0.005, 0.995)))
        return [line, scores] if self._shares @ (scores * line) < _SKEWED * _SD**2 else [line]

    def _waves(self, lines: list[Floats]) -> list[Floats]:
        """Returns a square and then ever quicker waves, each orthogonal to the line and to the slower ones."""
        found = lines[:1]
        for order in range(2, 2 + min(_WAVES, len(self.knots) - 2)):
            wave = self._smooth(lines[-1][:-1] ** 2 if order == 2 else np.cos(np.pi * order * self._ranks))
            wave = wave - sum(each * (self._shares @ (each * wave)) for each in found) / _SD**2
            if self._shares @ wave**2 > 1e-3:
                found.append(self._scaled(wave[:-1]))
        return found[1:]

    def _hinges(self, line: Floats) -> list[Floats]:
        """Returns lines that are zero on one side of a knot."""
        corners = [at for at in self._nearest(_HINGES).tolist() if 0 < at < len(self.knots) - 1]
        hinges = [np.append(np.maximum(sign * (line[:-1] - line[at]), 0), 0) for sign in (1, -1) for at in corners]
        return [hinge * _SD / math.sqrt(self._shares @ (hinge - self._shares @ hinge) ** 2) for hinge in hinges]

    def _steps(self) -> list[Floats]:
        """Returns a rise across each cell between two knots that patients reach, and slower rises across several."""
        knots, cells = self.knots, len(self.knots) - 1
        first = np.arange(cells) if cells < 10 else np.arange(1, cells - 1)
        last = first + 1
        for across in [round(share * cells) for share in _RAMPS] if cells >= 10 else ():
            starts = np.arange(0, cells + 1 - across, max(cells // 20, 1))
            first, last = np.append(first, starts), np.append(last, starts + across)
        rises = (knots - knots[first, None]) / (knots[last] - knots[first])[:, None]
        return list(np.column_stack([rises.clip(0, 1), np.zeros(len(first))]))

    def _nearest(self, quantiles: Floats) -> Ints:
        return np.unique(np.abs(self._ranks - quantiles[:, None]).argmin(axis=1))

    def _smooth(self, heights: Floats) -> Floats:
        joints = self._nearest(_JOINTS)
        return self._scaled(np.interp(self.knots, self.knots[joints], heights[joints]))

    def _scaled(self, heights: Floats) -> Floats:
        """Returns the centred table, in which a missing value counts as the mean."""
        present = self._shares[:-1]
        centred = heights - present @ heights / present.sum()
        return np.append(centred * _SD / max(math.sqrt(present @ centred**2), 1e-9), 0)


def round_knots(values: Floats, fewest: int) -> Floats:
    """Returns knots for the patients' values, with `fewest` between any two. Each is round, or is shared by so many."""
    values = np.sort(values[~np.isnan(values)])
    count = len(values)
    if count < 2 * fewest:
        return np.zeros(1)
    size = max(count / _MOST_CELLS, fewest / (1 - 2 * _WINDOW))
    window = max(int(_WINDOW * size), 1)
    margin = min(fewest + window, count // 2)
    at = np.linspace(margin - 1, count - margin, max(int(count / size), 2)).astype(int)
    first, after = np.searchsorted(values, values[at]), np.searchsorted(values, values[at], "right")
    low = values[np.minimum(at - window, first - 1).clip(0)]
    high = values[np.maximum(at + window, after).clip(max=count - 1)]
    distinct, holders = np.unique(values, return_counts=True)
    shared = distinct[holders >= fewest]
    candidates = np.where(after - first >= fewest, values[at], _round_between(low, high))
    candidates = np.union1d(candidates, np.append(shared[:1], shared[-1:]))  # a rare flag's 1 is at no quantile
    up_to, from_on = np.searchsorted(values, candidates, "right"), count - np.searchsorted(values, candidates)
    knots, passed = [], 0
    for knot, below, above in zip(candidates.tolist(), up_to.tolist(), from_on.tolist(), strict=True):
        if below - passed >= fewest and above >= fewest:
            knots.append(knot)
            passed = below
    if len(knots) <= 10:
        return np.array(knots or [0.0])
    ends = np.array([knots[0], knots[-1]])
    reach = _REACH * (ends - knots[len(knots) // 2])
    outer = _round_between(*np.sort([ends + 0.9 * reach, ends + 1.1 * reach], axis=0))
    has_tail = np.array([np.searchsorted(values, ends[0]), count - passed]) >= fewest
    return np.union1d(knots, outer[has_tail])


def _round_between(low: Floats, high: Floats) -> Floats:
    """Returns the middle of each range, to as few decimals as keep it inside."""
    digits = -np.floor(np.log10(np.where(high > low, high - low, 1)))
    pairs = zip((low / 2 + high / 2).tolist(), digits.astype(int).tolist(), strict=True)
    return np.array([round(middle, places) + 0.0 for middle, places in pairs])
