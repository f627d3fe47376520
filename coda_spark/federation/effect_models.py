"""A site's models of the effect of treatment on each intermediate: as they are asked for, fitted and sent."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Annotated, Self

import numpy as np
from pydantic import Field, StrictBool

from coda_spark.arrays import Bools, Floats, Ints
from coda_spark.data.rows import BLOCKS, GROUPS, Rows, block_of, group_of, one_row_each
from coda_spark.federation.disclosure import Contributions, sets_of_term, sides_by_covariate, sides_of
from coda_spark.federation.fields import Count, Part, coefficients, counts, flags, numbers, place_among, require
from coda_spark.federation.noise import Noise
from coda_spark.federation.study import Study
from coda_spark.policy.effects.auxiliary_models import fit_auxiliary_models
from coda_spark.policy.effects.curves import Curve, Term
from coda_spark.policy.effects.residualised import Residualised, contrasts_of
from coda_spark.schemas.settings import Settings

_MOST_TERMS = 40  # of a part: the largest
_MOST_PARTS = 50
_HALVES = 2
_FEWEST_VALUES = 5  # of a measurement, for a slope


@dataclass(frozen=True)
class _Curve:
    covariate: Annotated[int, place_among("covariates")]
    knots: Annotated[Floats, numbers(-1)]
    values: Annotated[Floats, coefficients(-1)]
    missing: Annotated[float, coefficients()]


@dataclass(frozen=True)
class _Term:
    by_arm: Annotated[Floats, coefficients("arms")]
    curves: Annotated[list[Count], Field(max_length=2)]  # their places in the model's list


@dataclass(frozen=True)
class Slope:
    """The evidence that an effect rises with one measurement x. Unlike a model it adds up, so small sites can pool it.

    It has sums for each contrast of arms, with e its exposure and r the standardised response.
    """

    covariate: Annotated[int, place_among("covariates")]
    ends: Annotated[Floats, numbers(2, least=-1e100, most=1e100)]  # the outer knots
    cross: Annotated[Floats, numbers(-1, rounds=True)]  # of e r (x - its mean)
    square: Annotated[Floats, numbers(-1, least=1e-250, rounds=True)]  # of e^2 (x - its mean)^2
    weight: Annotated[Floats, numbers(-1, least=1e-250, rounds=True)]  # of e^2

    def check(self, contrasts: int) -> None:
        require(self.ends[0] < self.ends[1], "a slope's ends are not in order")
        require({len(self.cross), len(self.square), len(self.weight)} == {contrasts}, "a slope has the wrong length")


_Parts = Annotated[list[Annotated[list[_Term], Field(max_length=_MOST_TERMS)]], Field(max_length=_MOST_PARTS)]
_Curves = Annotated[list[_Curve], Field(max_length=2 * _MOST_TERMS * _MOST_PARTS)]


@dataclass(frozen=True)
class Formula:
    """How an effect varies: a sum of parts, each of which is a sum of terms."""

    parts: _Parts
    curves: _Curves

    @staticmethod
    def of(
        parts: Iterable[Iterable[Term]],
        data: Residualised,
        arm: Ints,
        covariates: Sequence[int],
        min_count: int,
        events: Sequence[Ints] = (),
    ) -> "Formula":
        """Return the `parts` less each term that sets a few patients apart, or a few of their `events`.

        The features of `data` are the cells' values of these `covariates`, so no knot is a patient's own value.
        """
        counted = np.flatnonzero(data.observed)
        counted = counted[one_row_each(data.unit[counted])]
        features, events = np.asfortranarray(data.features[counted]), [each[counted] for each in events]
        sides: dict[Curve, Ints] = {}
        curves: dict[Curve, int] = {}

        def is_safe(term: Term) -> bool:
            sides.update({curve: sides_of(curve(features)) for curve in term.curves if curve not in sides})
            its_sides = sides_by_covariate((curve.feature, sides[curve]) for curve in term.curves)
            return bool((sets_of_term([*its_sides, *events], term.by_arm, arm[counted]) >= min_count).all())

        def stored(term: Term) -> _Term:
            return _Term(term.by_arm, [curves.setdefault(each, len(curves)) for each in term.curves])

        largest = [sorted(terms, key=lambda term: -np.abs(term.by_arm).max())[:_MOST_TERMS] for terms in parts]
        safe = list(filter(None, [list(map(stored, filter(is_safe, terms))) for terms in largest]))
        return Formula(
            safe, [_Curve(covariates[each.feature], each.knots, each.values, each.missing) for each in curves]
        )

    def check(self) -> None:
        places = (place for part in self.parts for term in part for place in term.curves)
        require(max(places, default=-1) < len(self.curves), "a term has a curve that is not listed")
        for curve in self.curves:
            require(0 < len(curve.knots) == len(curve.values), "a curve has the wrong length")
            require((np.diff(curve.knots) > 0).all(), "a curve's knots are not in order")

    def terms(self) -> list[list[Term]]:
        """Return the terms of each part, as the search uses them."""
        curves = [Curve(each.covariate, each.knots, each.values, each.missing) for each in self.curves]
        return [[Term(term.by_arm, tuple(curves[at] for at in term.curves)) for term in part] for part in self.parts]

    def times(self, sizes: Floats) -> "Formula":
        """Return it with each part multiplied by its size."""
        by_size = zip(self.parts, sizes.tolist(), strict=True)
        return Formula(
            [[_Term(size * term.by_arm, term.curves) for term in part] for part, size in by_size], self.curves
        )


@dataclass(frozen=True)
class SiteEffect:
    """One site's model of the effect on one intermediate, in its own standard deviations."""

    intermediate: Annotated[int, place_among("intermediates")]
    rows: Count
    unit: Annotated[float, numbers(least=1e-250, rounds=True)]  # one standard deviation, on the intermediate's scale
    slopes: list[Slope]
    given: Annotated[Bools, flags("arms")]
    constant: Annotated[Floats, coefficients("arms")]
    parts: _Parts
    curves: _Curves

    def terms(self) -> list[list[Term]]:
        return Formula(self.parts, self.curves).terms()

    def check(self, study: Study) -> None:
        Formula(self.parts, self.curves).check()
        require(self.given.sum() > 1 and self.rows, "a model of an effect has too few arms or rows")
        require(len(self.slopes) <= len(study.covariates), "it has more slopes than covariates")
        for slope in self.slopes:
            slope.check(len(contrasts_of(self.given)))


class EffectRequest(Part):
    """The models that a first request asks for, under its key "lessons"."""

    covariates: Annotated[Ints, place_among("covariates", -1)]  # those that the rule may test
    stages: Annotated[Ints, counts(-1, most=BLOCKS)]  # how many blocks each model is of: this release asks for all
    halves: StrictBool  # whether each half of the patients has its models too

    @classmethod
    def of(cls, study: Study, settings: Settings) -> Self:
        tested = np.flatnonzero([name in settings.rule_covariates for name in study.names])
        return cls(covariates=tested, stages=np.array([BLOCKS]), halves=settings.honest or settings.resamples > 0)

    @classmethod
    def from_json(cls, stored: object, study: Study) -> Self:
        asked = cls.parse(stored, **study.sizes)
        require(len(asked.covariates) and len(asked.stages) and asked.stages[0], "lessons has no covariates or stages")
        require((np.diff(asked.covariates) > 0).all() and (np.diff(asked.stages) > 0).all(), "lessons is not in order")
        return asked


class EffectReply(Part):
    """A site's models for each of the request's `stages`, and for each half of its patients."""

    stages: list[list[SiteEffect]]
    halves: list[list[SiteEffect]]

    @classmethod
    def fitted(cls, asked: EffectRequest, rows: Rows, noise: Noise, fit: Callable[[Bools], list[SiteEffect]]) -> Self:
        """Each subset has a draw of its own, since one stage's model less another's would tell of a block."""
        block, half = block_of(rows.lot), group_of(rows.lot) * _HALVES // GROUPS
        stages = [(block < each) & noise.about("stages", each).keeps(rows.unit) for each in asked.stages.tolist()]
        halves = [
            (half == each) & noise.about("halves", each).keeps(rows.unit) for each in range(_HALVES * asked.halves)
        ]
        return cls(stages=list(map(fit, stages)), halves=list(map(fit, halves)))

    @classmethod
    def from_json(cls, stored: object, study: Study, asked: EffectRequest) -> Self:
        reply = cls.parse(stored, **study.sizes)
        as_asked = len(reply.stages) == len(asked.stages) and len(reply.halves) == _HALVES * asked.halves
        require(as_asked, "it has other lessons than were asked for")
        for effects in (*reply.stages, *reply.halves):
            require(len(effects) <= len(study.intermediates), "it has more models than intermediates")
            for effect in effects:
                effect.check(study)
        return reply


def fit_effect(
    place: int, data: Residualised, arm: Ints, study: Study, covariates: Sequence[int], min_count: int
) -> SiteEffect | None:
    """Return the model for the intermediate at `place`. The arguments are as for `Formula.of`."""
    categories = [at for at, covariate in enumerate(covariates) if study.covariates[covariate].kind == "text"]
    if not (models := fit_auxiliary_models({"": {place: data}}, categories)):
        return None
    model = models[0]  # the others only let each arm stand in for one that is lacking
    measurements = {at: covariate for at, covariate in enumerate(covariates) if at not in categories}
    formula = Formula.of(model.parts, data, arm, covariates, min_count)
    return SiteEffect(
        place,
        model.rows // min_count * min_count,
        model.units.get("", data.sd),
        _slopes(data, measurements, min_count),
        data.given,
        model.constant,
        formula.parts,
        formula.curves,
    )


def _slopes(data: Residualised, measurements: dict[int, int], min_count: int) -> list[Slope]:
    """Return the slopes that may be sent. `measurements` has the covariate of each feature that is a number."""
    data = data[data.observed].standardised()
    residual = data.response - data.exposure @ np.linalg.lstsq(data.exposure, data.response, rcond=1e-8)[0]
    exposure = data.exposure @ data.contrasts().T
    weight = (exposure**2).sum(axis=0)
    slopes = []
    for feature, covariate in measurements.items():
        x = data.features[:, feature]
        if len(knots := np.unique(x[~np.isnan(x)])) >= _FEWEST_VALUES:
            regressors = exposure * np.nan_to_num(x - np.nanmean(x))[:, None]
            products = regressors * residual[:, None]
            if not Contributions.of(np.hstack([regressors, products]), data.unit).is_disclosive(min_count).any():
                slopes.append(
                    Slope(covariate, knots[[0, -1]], products.sum(axis=0), (regressors**2).sum(axis=0), weight)
                )
    return slopes
