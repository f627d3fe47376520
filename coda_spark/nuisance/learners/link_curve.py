"""How the outcome follows the intermediates: the part of E(Y | X, A, M) that M moves, as a few terms for each arm.

The terms are the automatic learner's. Their knots are placed finely, since a threshold a little off loses much.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np

from coda_spark.arrays import Bools, Floats, Ints
from coda_spark.nuisance.learners.scaling import Standardised
from coda_spark.nuisance.learners.terms import (
    EVERY_ARM,
    Choice,
    Term,
    candidates,
    evaluate,
    forward,
    most_promising,
    renumbered,
)

_COARSE = np.array([0.04, 0.1, 0.2, 0.35, 0.5, 0.65, 0.8, 0.9, 0.96])  # quantiles
_FINE = np.linspace(-0.1, 0.1, 41)  # about a coarse one
_CLEARLY = 0.05  # of the residual variance: what a curve must explain beyond lines, to be worth its assumption
_BY_ARM = 0.02  # likewise, for slopes that differ by arm
_NEARLY = 0.85  # a squared correlation
UNLIMITED = 1e9


@dataclass(frozen=True)
class Curve:
    """A function of the intermediates for each arm. Its terms read *axes*: one intermediate, or a sum of them."""

    centre: Floats  # of each intermediate
    axes: Floats  # intermediates x axes
    limits: Floats  # 2 x axes: beyond these it is flat
    terms: tuple[Term, ...]
    by_arm: Floats  # (a constant, then the terms) x arms

    def along(self, m: Floats) -> Floats:
        """Return the rows' places on each axis. A missing intermediate counts as its centre."""
        return np.clip(np.nan_to_num(m - self.centre) @ self.axes, *self.limits)

    def __call__(self, m: Floats, arm: Ints | int) -> Floats:
        z = self.along(m)
        by_arm = evaluate(Standardised(z, z), self.terms) @ self.by_arm[1:] + self.by_arm[0]
        return by_arm[np.arange(len(m)), arm]

    def with_terms(self, terms: Sequence[Term], by_arm: Floats) -> Curve:
        """Return the curve of these terms, on those of its axes that they read."""
        used, terms = renumbered(terms)
        return Curve(self.centre, self.axes[:, used], self.limits[:, used], tuple(terms), by_arm)

    @property
    def reads(self) -> Bools:
        return np.asarray(self.axes.any(axis=1))

    @property
    def bends(self) -> Bools:
        """Whether it is other than a line in each intermediate."""
        bent, _ = renumbered([term for term in self.terms if term.shape != "line"])
        return np.asarray(self.axes[:, bent].any(axis=1))


@dataclass(frozen=True)
class Sample:
    """The rows that a curve is fitted to."""

    m: Floats
    x: Standardised  # the covariates, which a curve must not stand in for
    arm: Ints
    arms: int
    y: Floats
    patients: int
    fewest: int = 0  # for a curve that is sent out: the fewest of an arm's patients between two knots

    @property
    def groups(self) -> list[Ints]:
        return [np.flatnonzero(self.arm == arm) for arm in range(self.arms)]


def fit_curve(sample: Sample, usable: Bools, *, curved: bool) -> tuple[Curve, bool]:
    """Return the curve in the `usable` intermediates, and whether it clearly beats one slope for each of them.

    Unless `curved` it has only lines, which may differ by arm. Otherwise it may also bend along their best sum,
    unless it is to be sent out.
    """
    blank = _axes(sample, usable, curved=curved, sums=curved and not sample.fewest)
    along, groups = blank.along(sample.m), sample.groups
    gaps = np.isnan(sample.m[:, usable])
    z = Standardised(*(np.hstack([along, each, gaps[:, gaps.any(axis=0)]]) for each in sample.x))
    width = along.shape[1]
    lines = [Term("line", column) for column in range(z.full.shape[1])]
    of_x = candidates(sample.x, groups, sample.y)[sample.x.full.shape[1] :]
    others = [term._replace(column=term.column + width, other=term.other + width) for term in of_x]
    others += _curved_terms(along, most_promising(along, groups, sample.y), ("bend", "step")) if curved else []
    competitors = len(lines) + len(others)
    chosen = _select(sample, z, [*lines, *others], competitors)
    if finer := [each for choice in chosen if choice.term.column < width for each in _near(choice.term, along)]:
        kept = [choice.term for choice in chosen]
        chosen = _select(sample, z, list(dict.fromkeys([*lines, *kept, *finer])), competitors)

    ours = [choice for choice in chosen if choice.term.column < width]
    theirs = [choice for choice in chosen if choice.term.column >= width]
    sizes, left = _least_squares(sample, z, [*ours, *theirs])
    scopes = range(sample.arms) if curved else [EVERY_ARM]
    plain = [Choice(lines[axis], arm, 0) for axis in renumbered([each.term for each in ours])[0] for arm in scopes]
    plain += [Choice(line, EVERY_ARM, 0) for line in lines[:width]]
    _, left_by_lines = _least_squares(sample, z, [*plain, *theirs])
    pays = left < (1 - (_CLEARLY if curved else _BY_ARM)) * left_by_lines
    return _with_terms(blank, ours, sizes[: sample.arms + len(ours)], sample.arms), pays


def fit_mean(curve: Curve, sample: Sample) -> Curve:
    """Return the mean of `curve`, which is `sample.y`, as a smooth function of the intermediates' means, `sample.m`."""
    if not curve.bends.any():
        return curve
    along = curve.along(sample.m)
    z, axes = Standardised(along, along), range(along.shape[1])
    terms = [*(Term("line", axis) for axis in axes), *_curved_terms(along, axes, ("bend",))]
    chosen = _select(sample, z, terms, len(terms))
    return _with_terms(curve, chosen, _least_squares(sample, z, chosen)[0], sample.arms)


def _axes(sample: Sample, usable: Bools, *, curved: bool, sums: bool) -> Curve:
    """Return a curve with no terms yet. Its numbers are rounded, so that none is a patient's."""
    m, places = sample.m, np.flatnonzero(usable)
    centre, axes = np.zeros(m.shape[1]), np.zeros((m.shape[1], len(places)))
    for axis, place in enumerate(places):
        present = m[~np.isnan(m[:, place]), place]
        if len(present) and np.ptp(present):
            low, middle, high = np.quantile(present, [0.025, 0.5, 0.975])
            spread = float(f"{(high - low) / 4 or present.std():.1g}")
            centre[place], axes[place, axis] = spread * round(middle / spread), 1 / spread
    along = np.nan_to_num(m - centre) @ axes
    if sums and len(places) > 1 and (slopes := _best_sum(sample, along)).any():
        axes, along = np.column_stack([axes, axes @ slopes]), np.column_stack([along, along @ slopes])
    low, middle, high = np.quantile(along, [0.025, 0.5, 0.975], axis=0)
    limits = np.array([np.floor(np.minimum(2 * low - middle, -3)), np.ceil(np.maximum(2 * high - middle, 3))])
    return Curve(centre, axes, limits if curved else np.sign(limits) * UNLIMITED, (), np.zeros((1, sample.arms)))


def _best_sum(sample: Sample, along: Floats) -> Floats:
    """Return the outcome's clear slopes on the axes, scaled to a unit spread, or zeros if one axis would serve."""
    basis, count = np.hstack([along, sample.x.trimmed, np.eye(sample.arms)[sample.arm]]), along.shape[1]
    inverse = np.linalg.pinv(basis.T @ basis, rcond=1e-10, hermitian=True)
    sizes = inverse @ (sample.y @ basis)
    noise = np.sum((sample.y - basis @ sizes) ** 2) / sample.patients
    slopes = np.where(sizes**2 > 4 * noise * inverse.diagonal(), sizes, 0)[:count]
    centred = along - along.mean(axis=0)
    total = centred @ slopes
    is_new = ((total @ centred) ** 2 <= _NEARLY * (total @ total) * (centred**2).sum(axis=0)).all()
    return slopes / total.std() if total.any() and is_new else 0 * slopes


def _knots(values: Floats, quantiles: Floats) -> list[float]:
    """Return knots just above these quantiles, between the points of a grid. A column of two values needs none."""
    if not ((values > values.min()) & (values < values.max())).any():
        return []
    knots = np.unique(np.ceil(np.quantile(values, quantiles).round(6) * 100) + 0.5) / 100
    return knots[knots < values.max()].tolist()


def _curved_terms(along: Floats, axes: Sequence[int], shapes: Sequence[str]) -> list[Term]:
    terms = [Term("product", first, second) for first, second in combinations_with_replacement(axes, 2)]
    for axis in axes:
        knots = _knots(along[:, axis], _COARSE)
        terms += [Term(shape, axis, knot=knot) for shape in shapes for knot in knots]  # type: ignore[arg-type]
    return terms


def _near(term: Term, along: Floats) -> list[Term]:
    """Return a bend or a step again, at the fine knots about its own."""
    if term.shape not in ("bend", "step"):
        return []
    values = along[:, term.column]
    quantiles = np.clip(np.mean(values <= term.knot) + _FINE, 0.02, 0.98)
    return [term._replace(knot=knot) for knot in _knots(values, quantiles)]


def _select(sample: Sample, z: Standardised, terms: Sequence[Term], competitors: int) -> list[Choice]:
    none_rare = np.zeros(z.full.shape[1], bool)
    chosen = forward(z, sample.groups, sample.y, sample.patients, none_rare, terms, competitors)[0]
    if not sample.fewest:
        return chosen
    kept: list[Choice] = []
    for choice in chosen:
        by_arm = (
            fewest_between_knots([each.term for each in (*kept, choice) if each.arm in (EVERY_ARM, arm)], z.trimmed[at])
            for arm, at in enumerate(sample.groups)
        )
        kept += [choice] * (min(by_arm) * sample.patients >= sample.fewest * len(sample.y))
    return kept


def fewest_between_knots(terms: Sequence[Term], along: Floats) -> int:
    """Return the fewest rows that the terms' knots set apart on any axis."""
    fewest = len(along)
    for axis in {term.column for term in terms}:
        knots = sorted({term.knot for term in terms if term.column == axis and term.shape in ("bend", "step")})
        fewest = min(fewest, np.bincount(np.searchsorted(knots, along[:, axis]), minlength=len(knots) + 1).min())
    return int(fewest)


def _acts(chosen: Sequence[Choice], arms: int) -> Floats:
    return np.array([[each.arm in (EVERY_ARM, arm) for arm in range(arms)] for each in chosen], float).reshape(-1, arms)


def _least_squares(sample: Sample, z: Standardised, chosen: Sequence[Choice]) -> tuple[Floats, float]:
    """Return the coefficients of each arm's constant and then of the terms, and the residual sum of squares."""
    values = evaluate(z, [each.term for each in chosen]) * _acts(chosen, sample.arms).T[sample.arm]
    basis = np.hstack([np.eye(sample.arms)[sample.arm], values])
    sizes = np.linalg.lstsq(basis.T @ basis, sample.y @ basis, rcond=1e-12)[0].astype(float)
    return sizes, float(np.sum((sample.y - basis @ sizes) ** 2))


def _with_terms(blank: Curve, chosen: Sequence[Choice], sizes: Floats, arms: int) -> Curve:
    by_arm = np.vstack([sizes[:arms], sizes[arms:, None] * _acts(chosen, arms)])
    return blank.with_terms([each.term for each in chosen], by_arm)
