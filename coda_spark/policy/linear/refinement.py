"""The linear search above the row limit: passes over all rows move the boundary that the driver's sample gave.

Each new line comes from sums that merge: least squares on the rewards, among the rows near an earlier rule's boundary.
Only rows near the boundary can move it, and among them a line fits the rewards however they curve elsewhere.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from itertools import combinations
from typing import Any

import numpy as np
from scipy.special import softmax

from coda_spark.arrays import Additive, Floats, Ints, add_each
from coda_spark.estimation.scored_rows import ScoredRows
from coda_spark.policy.rewards import Objective, ScoreRewards
from coda_spark.rules.basis import far_out, term_values
from coda_spark.rules.linear import LinearRule
from coda_spark.rules.rule import Rule

_BANDS = ((1.0, 0.5, 0.15), (0.5, 0.2, 0.05))  # in each pass, the share of the rows in each candidate's band
_BEATEN = 1.5  # standard errors
_DIGITS = 4  # of a coefficient

Task = Callable[[Floats, Ints, int], list[Any]]  # sums, from rows' features, their losses, and their sample's place


def refine_lines(objectives: Sequence[Objective]) -> list[Rule]:
    """Returns a rule for each objective, from three passes that they all share."""
    searches = list(map(_Search, objectives))

    def totals(tasks: Sequence[Task]) -> list[list[Any]]:
        by_sample: list[list[Any]] = [[] for _ in searches]
        for place, scored in enumerate(objectives[-1].scored):
            own = [at for at, search in enumerate(searches) if place < len(search.rewards)]
            work = [(tasks[at], searches[at].rewards[place]) for at in own]
            summed = scored.table.reduce(partial(_sums, work=work, place=place), add_each)
            for at, sums in zip(own, summed, strict=True):
                by_sample[at].append(sums)
        return [reduce(add_each, each) for each in by_sample]

    for shares in _BANDS:
        for search, by_band in zip(searches, totals([search.regressions(shares) for search in searches]), strict=True):
            search.add_lines(by_band)
    compared = totals([partial(_compare, rules=search.candidates) for search in searches])
    return [search.candidates[_first_unbeaten(*sums)] for search, sums in zip(searches, compared, strict=True)]


def _sums(rows: ScoredRows, work: Sequence[tuple[Task, ScoreRewards]], place: int) -> list[list[Any]]:
    return [task(rows.features, rewards.loss(rows), place) for task, rewards in work]


def _terms(rule: LinearRule, features: Floats) -> Floats:
    return np.array([term_values(term, rule._features, features) for term in rule._terms]).T


def _regress(
    features: Floats, loss: Ints, place: int, rule: LinearRule, usual: Floats, bands: Sequence[Band]
) -> list[BoundarySums]:
    """Returns each band's normal equations, without the rows beyond the `usual`, which would swamp least squares."""
    terms = _terms(rule, features)
    terms[~((usual[0] <= terms) & (terms <= usual[1])).all(axis=1)] = 0
    return [band.sums(terms, loss, primary=not place) for band in bands]


def _compare(features: Floats, loss: Ints, place: int, rules: Sequence[LinearRule]) -> list[Any]:
    """Returns each rule's loss, and for each pair of rules the sum of the squared differences."""
    losses = np.vstack([np.take_along_axis(loss, rule._arm(features)[None], 0) for rule in rules])
    return [losses.sum(axis=1), np.array([((losses - each).astype(float) ** 2).sum(axis=1) for each in losses])]


def _first_unbeaten(losses: Ints, squares: Floats) -> int:
    """Returns the first rule that no other clearly beats. Among rules this close, the least loss is mostly chance."""
    return int((losses[:, None] - losses <= _BEATEN * np.sqrt(squares)).all(axis=1).argmax())


class _Search:
    """The search of one objective. `sample` has the terms of the driver's primary rows."""

    def __init__(self, objective: Objective) -> None:
        start, features = objective.start, objective.scored[0].held.features
        assert isinstance(start, LinearRule)
        self.start = start
        self.rewards = [objective.rewards(place) for place in range(len(objective.scored))]  # for each sample
        outlying = np.any([far_out(column, column) for column in features.T], axis=0)
        self.sample = _terms(start, features if outlying.all() else features[~outlying])  # without outliers
        self.lines: list[LinearRule] = []  # in the order of `_BANDS`

    @property
    def candidates(self) -> list[LinearRule]:
        """The rules from the least noisy, which have the widest bands, to the start."""
        widest_first = np.argsort(-np.ravel(_BANDS), kind="stable")
        return [*(self.lines[at] for at in widest_first), self.start]

    def regressions(self, shares: Sequence[float]) -> Task:
        around = self.lines[-len(shares) :] or [self.start] * len(shares)
        pairs = zip(around, shares, strict=True)
        bands = [Band(np.array(rule._coefficients), self.sample, share) for rule, share in pairs]
        low, high = self.sample.min(axis=0), self.sample.max(axis=0)
        reach = np.maximum(high - low, 1)
        return partial(_regress, rule=self.start, usual=np.array([low - reach, high + reach]), bands=bands)

    def add_lines(self, by_band: Sequence[BoundarySums]) -> None:
        for sums in by_band:
            line = fitted_line(sums, self.sample).tolist()
            self.lines.append(replace(self.start, _coefficients=tuple(map(tuple, line))))


@dataclass(frozen=True)
class BoundarySums(Additive):
    """The normal equations. Their unknowns are the coefficients, arms x terms."""

    gram: Floats
    moments: Floats


class Band:
    """The rows near a rule's boundary. Each pair of arms counts by how close both are to being a row's best."""

    def __init__(self, coefficients: Floats, sample: Floats, share: float) -> None:
        """The band holds about this `share` of the `sample`, or all of it if the rule has no boundary."""
        by_arm = np.vstack([np.zeros(coefficients.shape[1]), coefficients])
        second, best = np.sort(sample @ by_arm.T, axis=1)[:, -2:].T
        width = np.quantile(best - second, share) / 2
        self.sharpened = by_arm / width if share < 1 and width > 0 else 0 * by_arm  # arms x terms

    def sums(self, terms: Floats, loss: Ints, *, primary: bool) -> BoundarySums:
        """Returns the normal equations. A source's rewards only correct the primary's, so it adds nothing to `gram`."""
        arms, width = self.sharpened.shape
        closeness = softmax(self.sharpened @ terms.T, axis=0)
        gram, moments = np.zeros((arms, width, arms, width)), np.zeros((arms, width))
        for first, second in combinations(range(arms), 2):
            weight = closeness[first] * closeness[second]
            moment = (weight * (loss[second] - loss[first])) @ terms
            moments[[first, second]] += [moment, -moment]
            if primary:
                products = (terms.T * weight) @ terms
                gram[[first, second], :, [first, second]] += products
                gram[[first, second], :, [second, first]] -= products
        return BoundarySums(gram, moments)


def fitted_line(sums: BoundarySums, sample: Floats) -> Floats:
    """Returns coefficients for every arm but the first, rounded so that the order of the sums leaves no trace."""
    moments = sums.moments[1:].ravel()
    gram = sums.gram[1:, :, 1:].reshape(len(moments), -1)
    size = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), np.inf))
    line = np.linalg.lstsq(gram / np.outer(size, size), moments / size, rcond=1e-9)[0] / size
    line = line.reshape(-1, sample.shape[1])
    line /= np.abs(line * sample.std(axis=0)).max() or 1  # a score's scale is free
    line[np.abs(line) * np.sqrt((sample**2).mean(axis=0)) < 10.0**-_DIGITS] = 0
    return np.array([[float(f"{each:.{_DIGITS}g}") for each in row] for row in line])
