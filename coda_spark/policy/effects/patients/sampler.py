"""A Gibbs sampler of which large terms are present, with every coefficient integrated out.

A step drops one term or none, and then draws any candidate in its place, or none, by their exact odds. So rivals, such
as a line and a step, or two cuts, each get their due. All is in standard deviations of the noise.
"""

import math
from typing import NamedTuple

import numpy as np

from coda_spark.arrays import Floats
from coda_spark.policy.effects.patients.background import Background
from coda_spark.policy.effects.patients.candidates import Prior

_VARIANCES = np.array([0.25, 0.5, 1.0, 2.5, 8.0, 100.0])[:, None] ** 2  # of a large term's coefficient
_LOG_PRIOR = np.log([0.2, 0.345, 0.28, 0.135, 0.035, 0.005])[:, None]

Present = dict[int, float]  # the large terms, by their places among the candidates, each with its prior precision


class Posterior(NamedTuple):
    """The coefficients of the background's terms, and then of the candidates."""

    mean: Floats
    draws: Floats  # draws x coefficients
    last: Floats  # the mean, given the terms that were present at the end


def sample_posterior(
    gram: Floats,
    cross: Floats,
    background: Background,
    prior: Prior,
    present: Present,
    runs: int,
    steps: int,
    rng: np.random.Generator,
) -> Posterior:
    """Returns the posterior, given X'X and X'y. It updates `background` after each run of steps, and `present`.

    One more run comes first, and is thrown away.
    """
    count, means, draws = len(background.terms), [], []
    for _ in range(runs + 1):
        ridge = background.sites[0] + 1e-10 * gram.diagonal()[:count]
        root = _inverse_root(gram[:count, :count] + np.diag(ridge))
        shared, own = root @ gram[:count, count:], root @ (cross[:count] + background.sites[1])
        chain = _Chain(gram[count:, count:] - shared.T @ shared, cross[count:] - own @ shared, prior, present)
        mean, drawn = chain.run(steps, rng)
        means.append(np.append((own - shared @ mean) @ root, mean))
        draws.append(np.hstack([(own - drawn @ shared.T + rng.standard_normal((steps, count))) @ root, drawn]))

        places, last = list(present), np.zeros(len(mean))
        inner = chain.inverse_root(places)
        last[places] = inner @ chain.cross[places] @ inner
        last = np.append((own - shared @ last) @ root, last)
        spread = np.vstack([root, inner @ shared[:, places].T @ root])
        background.update(last[:count], np.einsum("ij,ij->j", spread, spread))
    return Posterior(np.mean(means[1:], axis=0), np.vstack(draws[1:]), last)


class _Chain:
    def __init__(self, gram: Floats, cross: Floats, prior: Prior, present: Present) -> None:
        """`gram` and `cross` are the candidates', with the background integrated out."""
        self.gram, self.cross, self._prior, self._present = gram, cross, prior, present
        self._known: dict[tuple[tuple[int, float], ...], _Rivals] = {}

    def inverse_root(self, places: list[int]) -> Floats:
        ridge = np.diag([self._present[at] + 1e-10 * self.gram[at, at] for at in places])
        return _inverse_root(self.gram[places][:, places] + ridge) if places else np.zeros((0, 0))

    def run(self, steps: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """Returns the coefficients' mean, which sums over each step's rivals, and a draw of them from each step."""
        mean, draws, present = np.zeros(len(self.cross)), np.zeros((steps, len(self.cross))), self._present
        for draw, (dropping, choosing) in zip(draws, rng.random((steps, 2)).tolist(), strict=True):
            if (dropped := int(dropping * (len(present) + 1))) < len(present):
                del present[list(present)[dropped]]
            if (key := tuple(present.items())) not in self._known:
                self._known[key] = self._rivals(list(present))
            rivals, places, noise = self._known[key], list(present), rng.standard_normal(len(present) + 1)
            mean += rivals.mean
            left = rivals.own + noise[1:]
            if (at := int(rivals.chances.searchsorted(choosing, "right"))) < len(rivals.chances):
                size, new = divmod(at, len(mean))
                present[new] = 1 / _VARIANCES[size, 0]
                draw[new] = rivals.means[size, new] + noise[0] * math.sqrt(rivals.spreads[size, new])
                left -= rivals.shared[:, new] * draw[new]
            draw[places] = left @ rivals.root
        return mean / steps, draws

    def _rivals(self, places: list[int]) -> "_Rivals":
        root = self.inverse_root(places)
        shared, own = root @ self.gram[places], root @ self.cross[places]
        cross = self.cross - own @ shared
        square = np.maximum(self.gram.diagonal() - np.einsum("ij,ij->j", shared, shared), 1e-9)
        shrinking = 1 / (1 + _VARIANCES * square)
        spreads = _VARIANCES * shrinking
        means = spreads * cross
        # A set with one more term is less likely to have been left as these.
        reversal = math.log((len(places) + 1) / (len(places) + 2))
        log_odds = (means * cross + np.log(shrinking)) / 2 + _LOG_PRIOR + (self._prior(places) + reversal)
        log_odds[:, places] = -np.inf
        top = log_odds.max(initial=0)
        chances = np.exp(log_odds - top)
        chances /= chances.sum() + math.exp(-top)
        mean = np.einsum("ij,ij->j", chances, means)
        mean[places] = (own - shared @ mean) @ root
        return _Rivals(root, shared, own, means, spreads, chances.cumsum(), mean)


class _Rivals(NamedTuple):
    """The posterior of one more term beside some others, whose posterior covariance is root' root."""

    root: Floats
    shared: Floats  # root times their cross products with each candidate
    own: Floats  # root times those with the response
    means: Floats  # sizes x candidates: of the new coefficient
    spreads: Floats  # its variances
    chances: Floats  # cumulative, over the same. What is left is that of no new term
    mean: Floats  # of every coefficient


def _inverse_root(precision: Floats) -> Floats:
    from scipy.linalg import lapack

    return lapack.dtrtri(np.linalg.cholesky(precision), lower=1)[0]
