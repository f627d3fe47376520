"""The sources' treatment effects on each intermediate, as models that hold none of their rows."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from coda_spark.arrays import Bools, Floats, Ints
from coda_spark.policy.effects.curves import Term, effect_of
from coda_spark.policy.effects.regression import fit_effect
from coda_spark.policy.effects.residualised import Residualised
from coda_spark.policy.effects.stand_in_rows import StandInRows

OUTCOME = -1  # in the place of an intermediate
_LEAST_SLOPE = 0.33  # of a source's responses on the pooled effect, for it to be credited
_LEAST_SHARE_ALONE = 0.1  # of the sources' rows: a smaller source is only pooled


class AuxiliaryEffectModel(NamedTuple):
    """The effect on one intermediate or on the `OUTCOME`, as one source or several together show it.

    A model of the outcome is in its units, and `units` has each source's share in it.
    """

    intermediate: int
    sources: Sequence[str]
    units: Mapping[str, float]  # for each source that shows it too: one unit of this effect, on its own scale
    share: float  # of the prior
    rows: int
    constant: Floats  # for each arm
    parts: Sequence[Sequence[Term]]
    arms: Ints  # for each arm, the one whose effect it takes
    recode: Callable[[Floats], Floats] | None = None  # if the terms are of a site's covariates, and not of features
    precision: Floats | None = None  # of the outcome's average effect, as in `Average`

    @property
    def is_of_outcome(self) -> bool:
        return self.intermediate == OUTCOME

    @property
    def has_every_arm(self) -> bool:
        return len(set(self.arms)) == len(self.arms)

    def predict_parts(self, rows: Residualised) -> list[Floats]:
        """Returns each part of the effect on these rows, as rows x arms."""
        features = self.recode(rows.covariates) if self.recode else rows.features
        return [effect_of(terms, features, len(self.arms))[:, self.arms] for terms in self.parts]


@dataclass(frozen=True)
class SiteEffectModels:
    """The models from the sites that keep their rows, fitted to all their patients and to halves of them.

    They are of the intermediates. A site's outcome comes as rows that stand in for its own.
    """

    of_all: Sequence[AuxiliaryEffectModel] = ()
    by_half: Sequence[Sequence[AuxiliaryEffectModel]] = ()
    stand_ins: Mapping[str, StandInRows] = field(default_factory=dict)  # for each site that shares its outcome

    @property
    def most_rows(self) -> int:
        """The most patients behind a model of an intermediate."""
        return max((model.rows for model in self.of_all), default=0)


def fit_auxiliary_models(
    sources: Mapping[str, Mapping[int, Residualised]], categories: Collection[int]
) -> list[AuxiliaryEffectModel]:
    """Returns a model for each intermediate and pooling group. `sources` is by name, and then by intermediate."""
    intermediates = sorted({place for by_place in sources.values() for place in by_place})
    models = []
    for place in intermediates:
        data = {name: each[place] for name, each in sources.items() if place in each and each[place].response.any()}
        for names, share in pooling_groups({name: int(each.observed.sum()) for name, each in data.items()}):
            models += _fit_pooled(place, {name: data[name] for name in names}, share / len(intermediates), categories)
    return models


def _fit_pooled(
    place: int, by_source: Mapping[str, Residualised], share: float, categories: Collection[int]
) -> list[AuxiliaryEffectModel]:
    """Returns the model of these sources together, once for each of its `arm_variants`."""
    joined = Residualised.join([each.standardised() for each in by_source.values()])
    order = np.argsort(joined.unit, kind="stable")  # the first rows must be a fair sample
    effect = fit_effect(joined[order], categories)
    values = np.split(effect.values[np.argsort(order)], np.cumsum([len(each) for each in by_source.values()])[:-1])
    units = {}
    for (name, each), own in zip(by_source.items(), values, strict=True):
        predicted = each.explained(own - own.mean(axis=0)) if effect.parts else np.zeros(len(each))
        slope = float(predicted @ each.standardised().response) / max(float(predicted @ predicted), 1e-9)
        if slope > _LEAST_SLOPE:
            units[name] = each.sd * max(slope, 1)
    rows, parts = int(joined.observed.sum()), [list(part.terms) for part in effect.parts]
    variants, names = arm_variants(joined.given), tuple(by_source)
    share /= len(variants)
    return [AuxiliaryEffectModel(place, names, units, share, rows, effect.constant, parts, arms) for arms in variants]


def pooling_groups(rows: Mapping[str, int]) -> Iterator[tuple[list[str], float]]:
    """Yields the sources to fit together, with their share of the prior.

    All are pooled, as small ones show nothing alone. Each large one is also fitted alone, as it may be unlike the rest.
    """
    large = [name for name in rows if len(rows) > 1 and rows[name] >= _LEAST_SHARE_ALONE * sum(rows.values())]
    if rows:
        yield list(rows), 0.5 if large else 1.0
    for name in large:
        yield [name], 0.5 / len(large)


def arm_variants(given: Bools) -> list[Ints]:
    """Returns each way to let a given arm stand in for the arms that a source never gave."""
    arms = np.arange(len(given))
    return [arms] if given.all() else [np.where(given, arms, other) for other in arms[given]]
