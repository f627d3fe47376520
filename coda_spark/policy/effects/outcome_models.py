"""The effect on the outcome at the sources that have it, as models that hold none of their rows.

Sources are pooled, since small ones show nothing alone. Each counts by its noise, and its average effect may stand
apart from the others', so that a bias at one is not taken for an effect of the patients whom it has most of.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from coda_spark.arrays import Floats
from coda_spark.policy.effects.auxiliary_models import OUTCOME, AuxiliaryEffectModel, arm_variants
from coda_spark.policy.effects.curves import Term, effect_of
from coda_spark.policy.effects.regression import Effect, fit_effect, noise_about_constants
from coda_spark.policy.effects.residualised import Residualised

_SCATTERS = np.array([0, 0.03, 0.06, 0.12, 0.25, 0.5, 1, 2])  # of the average effect, in standard deviations of noise
_HEAVIEST = 4.0  # times a usual row's weight: a source with next to no noise more likely has next to no events
_MOVED = 4.0  # the chi-squared of a change in the sources' deviations that is worth another fit
_SEEDS = 4  # the largest sources, whose own effects may each gather a group
_LEAST_SEED = 0.1  # of the sources' rows: a smaller one's own effect is mostly noise
_AGAINST = 3.0  # the log likelihood ratio by which a source's rows must reject an effect, to be left out of its group
_MOST_GROUPS = 5
_INTRICATE, _REFITS = 3, 4  # parts, from which an effect is fitted so many more times

Group = tuple[str, ...]


class Average(NamedTuple):
    """The mean of the sources' average effects, which scatter about it."""

    mean: Floats  # for each arm
    precision: Floats  # arms x arms: of the average effect at one more site like them
    deviations: Floats  # sources x arms: each one's own, shrunk
    shares: Floats  # of each source in the mean

    @staticmethod
    def of(scores: Floats, informations: Floats, noise: float) -> Average:
        """Returns the random-effects mean, with the scatter that has the greatest restricted likelihood.

        For each source, `scores` has exposure' residual and `informations` exposure' exposure, both over its noise.
        `noise` is the variance of a usual response.
        """
        identity, fits = np.eye(scores.shape[1]), []
        for variance in noise * _SCATTERS**2 / 2:  # of each arm's deviation
            shrinking = np.linalg.inv(identity + variance * informations)
            by_source, pulls = shrinking @ informations, np.einsum("sab,sb->sa", shrinking, scores)
            spectrum, rotation = np.linalg.eigh(by_source.sum(axis=0))
            rotation, spectrum = (each[..., spectrum > 1e-9 * spectrum.max()] for each in (rotation, spectrum))
            mean = rotation @ (pulls.sum(axis=0) @ rotation / spectrum)
            fit = variance * (scores * pulls).sum() + mean @ pulls.sum(axis=0)
            fit += np.linalg.slogdet(shrinking)[1].sum() - np.log(spectrum).sum()
            precision, sizes = rotation / (1 / spectrum + variance) @ rotation.T, np.einsum("saa->s", by_source)
            fits.append((fit, Average(mean, precision, variance * (pulls - by_source @ mean), sizes / sizes.sum())))
        best = max(fit for fit, _ in fits)
        return next(average for fit, average in fits if fit > best - 1e-3)  # one source fits any scatter alike


class Pool(NamedTuple):
    """Sources whose rows are weighted so that all have the same noise."""

    sources: Mapping[str, Residualised]
    noise: float

    @staticmethod
    def of(sources: Mapping[str, Residualised]) -> Pool:
        usable = {name: each.centred() for name, each in sources.items() if len(each.contrasts())}
        noises = {name: noise_about_constants(each) for name, each in usable.items() if each.response.any()}
        rounding = 1e-12 * max(noises.values(), default=0)  # all that a source without events may have
        noises = {name: noise for name, noise in noises.items() if noise > rounding}
        rows = [usable[name].observed.sum() for name in noises]
        usual = float(np.exp(np.average(np.log(list(noises.values())), weights=rows))) if noises else 1.0
        return Pool({name: usable[name].weighted(min(usual / noises[name], _HEAVIEST)) for name in noises}, usual)

    def only(self, names: Collection[str]) -> Pool:
        return Pool({name: each for name, each in self.sources.items() if name in names}, self.noise)

    def average(self, effects: Sequence[Floats] | None = None) -> Average:
        """Returns the average of what these `effects`, one for each source's rows, leave."""
        sources = list(self.sources.values())
        left = [each.response - (each.explained(effects[at]) if effects else 0) for at, each in enumerate(sources)]
        scores = np.array([own @ each.exposure for own, each in zip(left, sources, strict=True)])
        informations = np.array([each.exposure.T @ each.exposure for each in sources])
        return Average.of(scores / self.noise, informations / self.noise, self.noise)

    def joined(self, average: Average | None = None) -> Residualised:
        """Returns all rows, less each source's deviation. In the order of their hashes, the first are a fair sample."""
        pairs = zip(self.sources.values(), (average or self.average()).deviations, strict=True)
        levelled = [replace(each, response=each.response - each.exposure @ own) for each, own in pairs]
        return Residualised.join(levelled)[self._order]

    @property
    def _order(self) -> np.ndarray:
        return np.argsort(np.concatenate([each.unit for each in self.sources.values()]), kind="stable")

    def models(self, share: float, categories: Collection[int], *, steady: bool = False) -> list[AuxiliaryEffectModel]:
        """Returns the model of these sources together, once for each of its `arm_variants`. See `_steadying`."""
        before = self.average()
        effect = fit_effect(joined := self.joined(before), categories)
        average = self.average(self._by_source(effect))
        # What passed for a source's deviation may have been the effect in its kind of patient.
        moved = zip(self.sources.values(), average.deviations - before.deviations, strict=True)
        if sum(np.square(each.exposure @ change).sum() for each, change in moved) > _MOVED * self.noise:
            effect = fit_effect(self.joined(average), categories, like=effect)
            average = self.average(self._by_source(effect))
        parts = [list(part.terms) for part in effect.parts]
        if steady and len(parts) >= _INTRICATE:
            parts.append(_steadying(self.joined(average), effect, categories))
            values = sum(effect_of(terms, joined.features, len(effect.constant)) for terms in parts)
            effect = replace(effect, values=effect.constant + values)
            average = self.average(self._by_source(effect))
        names, rows, variants = tuple(self.sources), int(joined.observed.sum()), arm_variants(joined.given)
        shares = dict(zip(names, average.shares.tolist(), strict=True))
        constant, share = effect.constant + average.mean, share / len(variants)
        return [
            AuxiliaryEffectModel(OUTCOME, names, shares, share, rows, constant, parts, arms, None, average.precision)
            for arms in variants
        ]

    def _by_source(self, effect: Effect) -> list[Floats]:
        ends = np.cumsum([len(each) for each in self.sources.values()])
        return np.split(effect.values[np.argsort(self._order)], ends[:-1])

    def agreeing(self, model: AuxiliaryEffectModel) -> Group:
        """Returns the sources whose rows do not reject the way in which this effect varies."""

        def log_ratio(rows: Residualised) -> float:
            varying = rows.less_constants(rows.explained(np.sum(model.predict_parts(rows), axis=0)))
            return float(varying @ (rows.response - varying / 2)) / self.noise

        return tuple(name for name, each in self.sources.items() if not model.parts or log_ratio(each) > -_AGAINST)


def _steadying(data: Residualised, effect: Effect, categories: Collection[int]) -> list[Term]:
    """Returns what turns the effect into the mean of several fits, each of which leaves out some patients.

    Parts are chosen one at a time, so an effect of many is one of several that the rows support alike.
    """
    turn, weight = np.unique(data.unit, return_inverse=True)[1] % _REFITS, 1 / (_REFITS + 1)
    parts = [part.times(weight - 1) for part in effect.parts]
    for left_out in range(_REFITS):
        parts += [part.times(weight) for part in fit_effect(data[turn != left_out], categories).parts]
    return [term for part in parts for term in part.terms]


def outcome_groups(sources: Mapping[str, Residualised], categories: Collection[int]) -> list[Group]:
    """Returns the sets of sources to fit together: all of them and, if they disagree on who responds, like ones.

    The primary has no say in this, so that its rows can judge each set afresh.
    """
    pool = Pool.of(sources)
    if len(names := tuple(pool.sources)) < 2:
        return [names] if names else []
    rows = {name: int(each.observed.sum()) for name, each in pool.sources.items()}
    large = (name for name in names if rows[name] >= _LEAST_SEED * sum(rows.values()))
    largest = sorted(large, key=lambda name: (-rows[name], name))[:_SEEDS]
    with_all = pool.agreeing(pool.models(1, categories)[0])
    groups = [names, with_all, *(pool.agreeing(pool.only([name]).models(1, categories)[0]) for name in largest)]
    groups.append(tuple(name for name in names if name not in with_all))
    return list(filter(None, dict.fromkeys(groups)))[:_MOST_GROUPS]


def fit_outcome_models(
    sources: Mapping[str, Residualised], groups: Sequence[Group], categories: Collection[int], *, steady: bool = True
) -> list[AuxiliaryEffectModel]:
    """Returns a model for each group, of those of its sources that are here. They share the prior equally."""
    pool = Pool.of(sources)
    present = dict.fromkeys(tuple(name for name in group if name in pool.sources) for group in groups)
    pools = [pool.only(names) for names in present if names]
    return [model for each in pools for model in each.models(1 / len(pools), categories, steady=steady)]
