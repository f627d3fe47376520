"""The effect as a sum of parts, each of which is one unknown candidate among many.

A part is the posterior mean over all candidates, given the other parts: a sum of single effects, as in Wang, Sarkar,
Carbonetto and Stephens (2020). Parts are added while the evidence favours one more, and with none it is constant.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np

from coda_spark.arrays import Floats, weighting_effect
from coda_spark.policy.effects.bayes_factors import Part, PartialResidual, Proposal, log_sum_exp
from coda_spark.policy.effects.candidates import PAIRED, Candidates, ExternalEffect, ExternalEffects, Family
from coda_spark.policy.effects.residualised import Residualised

_FEWEST_ROWS = 20
_MOST_PARTS = 10  # in each round
# The posterior odds that a part needs. To miss an arm's first costs much regret, and a false one is shrunk.
_FIRST_ODDS = 1.0
_LATER_ODDS = 3.0
_CLEAR_ODDS = 30.0
_SOURCES_FIRST = 3.0  # the doubt of other parts from which an external effect is tried before any
_NEGLIGIBLE = 0.01  # of the posterior


@dataclass(frozen=True)
class Effect:
    """A fitted treatment effect. Only differences between arms have a meaning."""

    constant: Floats  # for each arm
    parts: Sequence[Part]
    values: Floats  # rows x arms
    noise: float  # the variance of a response, widened where a patient's rows go together
    candidates: Candidates | None = None


def clearly_varies(data: Residualised, categories: Collection[int]) -> bool:
    return bool(fit_effect(data, categories, first_odds=_CLEAR_ODDS).parts)


def fit_effect(
    data: Residualised,
    categories: Collection[int],
    external: Sequence[ExternalEffect] = (),
    first_odds: float | None = None,
    like: Effect | None = None,
    doubt: float = 1.0,
) -> Effect:
    """Returns the posterior mean of the effect. The features at the places in `categories` hold unordered codes.

    `first_odds` are the posterior odds that the first parts need. `like` was fitted to the same features and exposure,
    and spares making the candidates again. A part that is not an external effect has its prior odds divided by `doubt`.
    """
    scale = float(np.abs(data.response).max(initial=0)) or 1.0  # sums are taken in single precision
    data = data.centred().times(1 / scale)
    candidates = like.candidates if like else None
    fit = _Fit(data, first_odds or _FIRST_ODDS, doubt)
    if data.observed.sum() >= _FEWEST_ROWS and len(data.contrasts()):
        candidates = candidates or Candidates(data, categories)
        from_sources = [ExternalEffects(external, data, fit.constants, scale)] if external else []
        if doubt > _SOURCES_FIRST:  # or many small slopes could take their place, and hide what the sources lack
            fit.grow(from_sources, most=1)
        for _ in range(2 if len(candidates.places) > PAIRED else 1):  # other features may show in what is left
            if not fit.grow([*candidates.families(fit.residual()), *from_sources]):
                break
    sized = fit.sized()
    parts, constant = [part.times(scale) for part in sized], scale * fit.constant(sized)
    values = sum((part.values for part in parts), np.tile(constant, (len(data), 1)))
    return Effect(constant, parts, values, scale**2 * fit.noise(), candidates)


class _Fit:
    def __init__(self, data: Residualised, first_odds: float, doubt: float) -> None:
        self.data = data
        self._first_odds, self._log_doubt = first_odds, float(np.log(doubt))
        self.parts: list[Part] = []
        spectrum, rotation = np.linalg.eigh(data.exposure.T @ data.exposure)
        kept = spectrum > 1e-9 * spectrum.max()
        self._whitening = rotation[:, kept] / np.sqrt(spectrum[kept])
        self.constants = data.exposure @ self._whitening
        self._counted = data.observed
        self._contrasts = len(data.contrasts())  # which share the prior
        self._design_effect = _design_effect(data, self.residual()) * weighting_effect(data.mass)

    def sized(self) -> list[Part]:
        """Returns the parts, refitted together by a ridge that shrinks each about as its posterior did."""
        if len(self.parts) < 2:
            return self.parts
        regressors = self._regressors()
        gram = regressors @ regressors.T
        alone = [regressor @ self.residual(place) for place, regressor in enumerate(regressors)]
        penalties = np.maximum(alone - gram.diagonal(), 1e-4 * gram.diagonal())
        sizes = np.linalg.lstsq(gram + np.diag(penalties), regressors @ self.data.response, rcond=1e-10)[0]
        return [part.times(size) for part, size in zip(self.parts, sizes, strict=True)]

    def constant(self, parts: Sequence[Part]) -> Floats:
        left = self.data.response - sum(self.data.explained(part.values) for part in parts)
        return self._whitening @ (left @ self.constants)

    def residual(self, without: int | None = None) -> Floats:
        """Returns what least squares leaves, on the constants and all parts but one. Shrinking would hide others."""
        left = self._varying(self.data.response)
        regressors = self._regressors(without)
        if not len(regressors):
            return left
        return left - np.linalg.lstsq(regressors @ regressors.T, regressors @ left, rcond=1e-10)[0] @ regressors

    def _regressors(self, without: int | None = None) -> Floats:
        kept = (part for place, part in enumerate(self.parts) if place != without)
        return np.array([self._varying(self.data.explained(part.values)) for part in kept])

    def _varying(self, response: Floats) -> Floats:
        return response - self.constants @ (response @ self.constants)

    def noise(self) -> float:
        residual = self.residual()
        freedom = max(self._counted.sum() - 1 - len(self.parts), 1)
        return max(float(residual @ residual) / freedom * self._design_effect, 1e-12)

    def grow(self, families: Sequence[Family], most: int = _MOST_PARTS) -> bool:
        """Adds parts while the odds favour one more, and returns whether any was added."""
        start = len(self.parts)
        for _ in range(most):
            if not (found := self._best(families, None)):
                break
            if not found.pieces:
                self.parts.append(found.mean())
            elif not self._split_into_parts(families, found.pieces()):
                self.parts.append(found.mean()._replace(whole_tree=True))
        if len(self.parts) > start + 1:
            self._backfit(families, start)
        return len(self.parts) > start

    def _split_into_parts(self, families: Sequence[Family], pieces: Sequence[Part]) -> bool:
        """Keeps a tree's pieces if two stand alone, since their cuts can leave the grid. Returns whether they do."""
        start = len(self.parts)
        self.parts += pieces
        self._backfit(families, start)
        if len(self.parts) < start + 2:
            del self.parts[start:]
        return len(self.parts) > start

    def _backfit(self, families: Sequence[Family], start: int) -> None:
        """Chooses each part again given the others, and drops any that the evidence no longer supports."""
        place = start
        while place < len(self.parts):
            if found := self._best(families, place, whole_trees=self.parts[place].whole_tree):
                self.parts[place] = found.mean()._replace(whole_tree=bool(found.pieces))
                place += 1
            else:
                del self.parts[place]

    def _best(self, families: Sequence[Family], place: int | None, *, whole_trees: bool = True) -> Proposal | None:
        """Returns the mixture of all families' proposals for this part or a new one, if its odds are high enough."""
        residual = self.residual(place)
        rest = PartialResidual(residual, self.noise(), self._varying(self.data.response) - residual)
        proposals = [
            each if isinstance(family, ExternalEffects) else each._replace(log_odds=each.log_odds - self._log_doubt)
            for family in families
            for each in family.propose(rest)
        ]
        proposals = [each for each in proposals if whole_trees or not each.pieces]
        if not proposals:
            return None
        log_odds = np.array([proposal.log_odds for proposal in proposals])
        total = float(log_sum_exp(log_odds))
        among_first = (len(self.parts) if place is None else place) < self.constants.shape[1]
        if total - np.log(self._contrasts) < np.log(self._first_odds if among_first else _LATER_ODDS):
            return None
        shares = np.exp(log_odds - total)

        def mean() -> Part:
            likely = np.flatnonzero(shares > _NEGLIGIBLE * shares.max()).tolist()
            return reduce(Part.plus, (proposals[at].mean().times(shares[at]) for at in likely))

        return Proposal(total, mean, proposals[int(shares.argmax())].pieces)


def noise_about_constants(data: Residualised) -> float:
    """Returns the variance of a response if the effect were constant, widened where a patient's rows go together."""
    residual = data.less_constants(data.response)
    plain = float(residual @ residual) / max(int(data.observed.sum()) - 2, 1)
    return max(plain * _design_effect(data, residual) * weighting_effect(data.mass), 1e-100)


def _design_effect(data: Residualised, residual: Floats) -> float:
    """Returns the variance of the scores when clustered by patient, over that when rows are independent."""
    patients, patient = np.unique(data.unit, return_inverse=True)
    scores = data.exposure * residual[:, None]
    if len(patients) == len(patient) or not scores.any():
        return 1.0
    return max(1.0, sum(float((np.bincount(patient, column) ** 2).sum()) for column in scores.T) / (scores**2).sum())
