"""What a site's first reply holds of its outcome: a model of the effect, and sums of what that model misses.

A small site shows little alone, so its model has only what is plain there. The sums keep the weak evidence too, which
adds up over sites. They are of the exposure times the residual, in groups of one covariate or of two, so they compare
arms and hold no level. The lead turns them into rows again (stand_ins.py).
"""

from __future__ import annotations

import math
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Annotated

import numpy as np
from pydantic import Field

from coda_spark.arrays import Bools, Floats, Ints
from coda_spark.data.rows import Rows, one_row_each
from coda_spark.federation.disclosure import Contributions, usual_value
from coda_spark.federation.effect_models import EffectRequest, Formula
from coda_spark.federation.fields import Count, Part, coefficients, counts, flags, numbers, place_among, require
from coda_spark.federation.grid import Grid
from coda_spark.federation.noise import Noise
from coda_spark.federation.site_outcome import SiteOutcome, seen_of
from coda_spark.federation.study import Study
from coda_spark.policy.effect_rows import outcome_at
from coda_spark.policy.effects.curves import Curve, Term, effect_of
from coda_spark.policy.effects.regression import fit_effect
from coda_spark.policy.effects.residualised import Residualised, contrasts_of

_PATIENTS_PER_SUM = 5
_MOST_SUMS = 600
_GROUPS = (12, 8, 6, 4, 2)  # of one covariate. These divide evenly again, for pairs
_SHAPES = ((4, 4), (3, 3), (4, 2), (2, 4), (2, 2))  # of a likely pair's groups
_FOR_SINGLES = 0.7  # of the sums. Pairs have the rest
_FINE = 6  # groups of a likely covariate, at least
_MOST_PAIRED = 20  # covariates


@dataclass(frozen=True)
class Grouping:
    covariate: Annotated[int, place_among("covariates")]
    by_cell: Annotated[Ints, counts(-1, most=_MOST_SUMS)]  # the group of each of its cells

    @property
    def size(self) -> int:
        return int(self.by_cell.max()) + 1


def group_of(by: Sequence[Grouping], cells: Ints) -> Ints:
    """Return each row's place among all combinations of the groups."""
    places = [each.by_cell[cells[:, each.covariate]] for each in by]
    return np.ravel_multi_index(places, [each.size for each in by])


@dataclass(frozen=True)
class Table:
    by: Annotated[list[Grouping], Field(min_length=1, max_length=2)]
    sums: Annotated[Floats, numbers(-1, -1, least=-1e6, most=1e6)]  # groups x contrasts of arms, in standard errors


@dataclass(frozen=True)
class OutcomeEffect:
    """The effect on the outcome, in multiples of `unit`, with the site's average as its `constant`."""

    rows: Count
    unit: Annotated[float, numbers(least=1e-100, most=1e100, rounds=True)]
    information: Annotated[float, numbers(least=1e-9, most=1e18)]  # the sum of squared exposures, over the noise
    constant: Annotated[Floats, coefficients("arms")]
    formula: Formula
    tables: Annotated[list[Table], Field(max_length=_MOST_SUMS)]


class OutcomeReply(Part):
    """Under a first reply's key "outcome", which is null unless the site shares an outcome that it has enough of."""

    enough: Annotated[Bools, flags("arms")]
    effect: OutcomeEffect | None  # if the request has "lessons"

    @staticmethod
    def from_json(stored: object, study: Study, grid: Grid) -> OutcomeReply:
        reply = OutcomeReply.parse(stored, **study.sizes)
        require(reply.enough.sum() > 1, "the outcome is of too few arms")
        if effect := reply.effect:
            effect.formula.check()
            require(effect.rows and sum(each.sums.size for each in effect.tables) <= 10 * _MOST_SUMS, "too many sums")
            for table in effect.tables:
                has_cells = (len(each.by_cell) == len(grid.by_covariate[each.covariate].patients) for each in table.by)
                require(all(has_cells), "a table has other cells")
                shape = math.prod(each.size for each in table.by), len(contrasts_of(reply.enough))
                require(table.sums.shape == shape, "a table has the wrong shape")
        return reply


def first_of_outcome(
    outcome: SiteOutcome, grid: Grid, asked: EffectRequest | None, noise: Noise
) -> OutcomeReply | None:
    if not (enough := outcome.enough(noise)).any():
        return None
    return OutcomeReply(
        enough=enough, effect=_effect(outcome, enough, grid, asked.covariates, noise) if asked else None
    )


def _effect(outcome: SiteOutcome, enough: Bools, grid: Grid, covariates: Ints, noise: Noise) -> OutcomeEffect | None:
    study, rows, noise = outcome.site.study, outcome.training, noise.about("effect")
    rows = rows[enough[rows.arm] & noise.keeps(rows.unit)]
    cells = grid.cells(study.coder(outcome.site.encoding)(rows.x))
    values = grid.values(cells)
    data = outcome_at(outcome.trained(), rows, values[:, covariates], enough)
    unit = float(f"{data.sd:.1g}")
    data, seen = data.centred().times(1 / unit), seen_of(rows)
    kinds = np.column_stack([seen != (usual := usual_value(seen)), seen == usual][: 1 if np.isnan(usual) else 2])
    kinds &= ~np.isnan(seen)[:, None]

    categories = [at for at, covariate in enumerate(covariates) if study.covariates[covariate].kind == "text"]
    effect, sides = fit_effect(data, categories), [1 * kinds[:, 1]] if kinds.shape[1] > 1 else []
    parts = [_plainest(part.terms, data, categories) if sides else part.terms for part in effect.parts]
    formula = Formula.of(parts, data, rows.arm, covariates.tolist(), noise.min_count, sides)
    # The lead shrinks what all sites show together, so each part is sent at its full size.
    design = np.column_stack([data.exposure, *_explained(formula.terms(), data, values)])
    sizes = np.linalg.lstsq(design, data.response, rcond=1e-8)[0]
    left = replace(data, response=data.response - design @ sizes)
    varying = replace(data, response=data.less_constants(data.response))
    tabler = _Tabler.of(grid, cells, rows, enough, kinds, effect.noise, noise)
    if not tabler.is_safe(np.zeros(len(rows), np.int64), data):
        return None
    return OutcomeEffect(
        max(noise.rounded(len(rows)), noise.min_count),
        unit,
        float(f"{np.square(data.exposure).sum() / effect.noise:.3g}"),
        sizes[: len(enough)],
        formula.times(sizes[len(enough) :]),
        tabler.tables(covariates.tolist(), varying, left),
    )


def _plainest(terms: Iterable[Term], data: Residualised, categories: Collection[int]) -> list[Term]:
    """Return a part's main term, as one step or line if it is of one covariate.

    A part averages over cuts by their likelihood. So its rise at each would give the sum in a cell of a few events.
    """
    x, arms = data.features, data.exposure.shape[1]
    main = max(terms, key=lambda term: effect_of([term], x, arms).var(axis=0).sum(), default=None)
    if main is None or len(main.curves) != 1:
        return [main] if main else []
    (curve,), fitted = main.curves, main.curves[0](x)
    middle = (fitted.min() + fitted.max()) / 2
    is_high = curve.values > middle
    turns = np.flatnonzero(np.diff(is_high))
    at = np.union1d(turns, turns + 1) if len(turns) else [0]
    shapes = [Curve(curve.feature, curve.knots[at], 1.0 * is_high[at], float(curve.missing > middle))]
    if len(curve.knots) > 1 and curve.feature not in categories:
        shapes.append(Curve(curve.feature, curve.knots[[0, -1]], np.array([0.0, 1.0]), 0.5))
    best = max(shapes, key=lambda shape: abs(np.cov(shape(x), fitted)[0, 1]) / (shape(x).std() or np.inf))
    return [Term(main.by_arm, (best,))]


def _explained(parts: Sequence[Sequence[Term]], data: Residualised, x: Floats) -> list[Floats]:
    return [data.explained(effect_of(terms, x, data.exposure.shape[1])) for terms in parts]


@dataclass(frozen=True)
class _Tabler:
    """Chooses the groups, and sums them. Each group has `min_count` patients of every kind in every arm."""

    grid: Grid
    cells: Ints
    unit: Ints
    counted: Ints  # one row of each patient
    flags: Bools  # those rows x (each arm, by each kind of outcome)
    contrasts: Floats
    variance: float  # of a response
    noise: Noise

    @staticmethod
    def of(grid: Grid, cells: Ints, rows: Rows, enough: Bools, kinds: Bools, variance: float, noise: Noise) -> _Tabler:
        counted, given = one_row_each(rows.unit), rows.arm[:, None] == np.flatnonzero(enough)
        flags = (given[:, :, None] & kinds[:, None]).reshape(len(rows), -1)[counted]
        return _Tabler(grid, cells, rows.unit, counted, flags, contrasts_of(enough), variance, noise)

    def tables(self, covariates: Sequence[int], data: Residualised, left: Residualised) -> list[Table]:
        """Return sums of what is `left` of the `data`, for as many covariates and pairs as the patients can hide.

        Those along which the effect seems to vary most come first.
        """
        # Where arms are unequal, the rarer one's patients make up most of each sum.
        squares = np.bincount(np.unique(self.unit, return_inverse=True)[1], np.square(data.exposure).sum(axis=1))
        room = min(squares.sum() ** 2 / (squares @ squares) / _PATIENTS_PER_SUM, _MOST_SUMS) // len(self.contrasts)
        singles = list(self._singles(covariates, int(_FOR_SINGLES * room), data, left))
        room -= sum(table.by[0].size - 1 for table in singles)
        return [*singles, *self._pairs([table.by[0] for table in singles[:_MOST_PAIRED]], int(room), data, left)]

    def _singles(self, covariates: Sequence[int], room: int, data: Residualised, left: Residualised) -> Iterator[Table]:
        """The likeliest covariates have fine groups even if there is then no room for the least likely."""
        usual = max(1 + room / len(covariates), 2)
        varying = [each for covariate in covariates if (each := self._grouping(covariate, 4)).size > 1]
        for_fine = room // 3
        for each in sorted(varying, key=lambda each: -self._evidence([each], data)):
            for groups in (groups for groups in _GROUPS if groups <= max(usual, _FINE * (for_fine > 0))):
                by = self._grouping(each.covariate, groups)
                if 0 < by.size - 1 <= room and (table := self._table([by], left)):
                    room, for_fine = room - (by.size - 1), for_fine - (by.size - 1)
                    yield table
                    break

    def _pairs(self, singles: Sequence[Grouping], room: int, data: Residualised, left: Residualised) -> Iterator[Table]:
        """A pair's groups are unions of the `singles`', so that no sliver of patients lies between the two."""
        halved = [self._merged(each, 2) for each in singles]
        pairs = sorted(
            combinations(range(len(singles)), 2), key=lambda pair: -self._evidence([halved[at] for at in pair], data)
        )
        for_fine = max(room - len(pairs), room // 3)
        for pair in pairs:
            shapes = _SHAPES if for_fine > 0 else _SHAPES[-1:]
            finest, *others = (
                [self._merged(singles[at], size) for at, size in zip(pair, shape, strict=True)] for shape in shapes
            )
            for by in (finest, *sorted(others, key=lambda by: -self._evidence(by, data))):
                if 0 < (sums := (by[0].size - 1) * (by[1].size - 1)) <= room and (table := self._table(by, left)):
                    room, for_fine = room - sums, for_fine - (sums - 1)
                    yield table
                    break

    def _grouping(self, covariate: int, groups: int) -> Grouping:
        cells = self.grid.by_covariate[covariate]
        return self._merged(Grouping(covariate, np.arange(len(cells.patients))), groups, keeps_last=cells.has_gaps)

    def _merged(self, fine: Grouping, groups: int, *, keeps_last: bool = False) -> Grouping:
        """Return neighbours merged into about so many groups of a size, and then further until none is thin."""
        place = group_of([fine], self.cells)[self.counted]
        tallies, sizes = self._tallies(place, fine.size), np.bincount(place, minlength=fine.size)
        wanted = ((sizes.cumsum() - sizes / 2) * groups // sizes.sum()) if fine.size > groups else np.arange(fine.size)
        wanted[-1] += keeps_last
        merged, start, ends = np.zeros(fine.size, np.int64), 0, np.flatnonzero(np.diff(wanted)) + 1
        for end in ends.tolist():
            if min(tallies[start:end].sum(axis=0).min(), tallies[end:].sum(axis=0).min()) >= self.noise.min_count:
                merged[end:], start = merged[end:] + 1, end
        return Grouping(fine.covariate, merged[fine.by_cell])

    def _tallies(self, place: Ints, groups: int) -> Floats:
        return np.array([np.bincount(place, flag, groups) for flag in self.flags.T], float).T

    def is_safe(self, group: Ints, data: Residualised, groups: int = 1) -> bool:
        groups, fewest = max(groups, int(group.max()) + 1), self.noise.min_count
        if self._tallies(group[self.counted], groups).min() < fewest:
            return False
        parts = (group[:, None] == np.arange(groups))[:, :, None] * self._products(data)[:, None]
        units = None if len(self.counted) == len(group) else self.unit
        return not Contributions.of(parts.reshape(len(group), -1), units).is_disclosive(fewest).any()

    def _products(self, data: Residualised) -> Floats:
        return data.exposure @ self.contrasts.T * data.response[:, None]

    def _in_errors(self, group: Ints, data: Residualised) -> Floats:
        sums = [np.bincount(group, each) for each in self._products(data).T]
        squares = [np.bincount(group, each**2) for each in self.contrasts @ data.exposure.T]
        return np.transpose(sums / np.sqrt(np.maximum(squares, 1e-12) * self.variance))

    def _evidence(self, by: Sequence[Grouping], data: Residualised) -> float:
        """Return how far the groups' effects differ beyond chance, in standard deviations of chi-squared."""
        freedom = max(math.prod(each.size for each in by) - 1, 1) * len(self.contrasts)
        return float((np.square(self._in_errors(group_of(by, self.cells), data)).sum() - freedom) / freedom**0.5)

    def _table(self, by: list[Grouping], left: Residualised) -> Table | None:
        """Each has its own draw as well, since two covariates may divide all but a few patients alike."""
        weights = self.noise.about([(each.covariate, each.by_cell.tolist()) for each in by]).weights(self.unit)
        group, drawn = group_of(by, self.cells), replace(left, response=left.less_constants(left.response * weights))
        is_safe = self.is_safe(group, drawn, math.prod(each.size for each in by))
        return Table(by, self._in_errors(group, drawn).round(2)) if is_safe else None
