"""The terms of an effect on the rows, and how noisy each row is."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from coda_spark.arrays import Floats, chunks
from coda_spark.data.rows import one_row_each
from coda_spark.policy.effects.curves import Curve
from coda_spark.policy.effects.patients.axes import Axis
from coda_spark.policy.effects.residualised import Residualised

_CLIP = 0.55  # times the fourth root of the rows, in standard deviations, so that any bias fades as they grow
_BATCH = 32  # terms that are held at once
_CLEAR = 3.0  # the t statistic of a shape that the noise's size depends on
_NOISE_RATIOS = 0.5, 4.0
_BASELINE_SD = 0.4  # of what the outcome's model may have missed, in standard deviations of the noise


class Factor(NamedTuple):
    axis: int
    shape: int
    is_flipped: bool = False  # a flag's complement


Product = tuple[Factor, ...]


class Term(NamedTuple):
    contrast: int
    factors: Product = ()

    @staticmethod
    def of(contrast: int, factors: Product) -> Term:
        """Returns the term in its one spelling. Alone, a flag's complement is the flag again."""
        return Term(contrast, (Factor(*factors[0][:2]),) if len(factors) == 1 else tuple(sorted(factors)))


class Sample:
    """Rows to which an effect is being fitted. The noise of each is `sigma` times its `relative_sd`."""

    def __init__(self, data: Residualised, axes: Sequence[Axis], envelope: Curve | None, *, clips: bool) -> None:
        """The features of `data` end with the scores. The whole effect is multiplied by any `envelope`."""
        self.axes, self._clips = axes, clips
        self.interpolations = [axis.interpolation(data.features[:, axis.feature]) for axis in axes]
        multiplier = envelope(data.features) if envelope else np.ones(len(data))
        self.exposure = data.contrasts() @ data.exposure.T * multiplier  # contrasts x rows
        self._recorded = self.response = data.centred().response
        self._root_mass, self.relative_sd = np.sqrt(data.mass), np.sqrt(multiplier)
        self._patient, self._counted = np.unique(data.unit, return_inverse=True)[1], one_row_each(data.unit)
        self._values: dict[Factor, np.ndarray] = {}
        self._least_sigma = 1e-3 * float(self._recorded.std()) or 1e-9
        self.sigma = self.extra_noise = 0.0
        self.refit_noise(self.response - self.less_constants(self.response), 1)

    def __len__(self) -> int:
        return len(self.response)

    @property
    def patients(self) -> int:
        return len(self._counted)

    def values(self, product: Product) -> np.ndarray:
        for factor in product:
            if factor not in self._values:
                values = self.interpolations[factor.axis] @ self.axes[factor.axis].tables[factor.shape]
                self._values[factor] = (1 - values if factor.is_flipped else values).astype(np.float32)
        return reduce(np.multiply, map(self._values.__getitem__, product)) if product else np.ones(len(self), "f4")

    def rests_on_few(self, product: Product, fewest: int) -> bool:
        """Returns whether fewer patients would decide the term: by their leverage, or by its cells of them."""
        squares = self.values(product) ** 2
        if float(squares.sum()) ** 2 < 0.99 * fewest * float(squares @ squares):
            return True
        if len(product) == 1:
            return False
        cell = np.zeros(len(self), np.int8)
        for factor in product:
            axis = self.axes[factor.axis]
            has_sides = factor.shape in axis.hinges or len(axis.knots) == 2
            cut = 0.5 if axis.is_flag(factor.shape) else 0 if has_sides else -np.inf
            cell = 2 * cell + (self.values((factor,)) > cut)
        counts = np.bincount(cell[self._counted], minlength=2 ** len(product)).tolist()
        return not counts[-1] or any(0 < count < fewest for count in counts)

    def explained(self, terms: Sequence[Term], sizes: Floats) -> Floats:
        """Returns the part of the response that these terms account for, or that for each row of `sizes`."""
        explained = np.zeros((*sizes.shape[:-1], len(self)))
        for contrast, exposure in enumerate(self.exposure):
            own = [at for at, term in enumerate(terms) if term.contrast == contrast]
            for start in range(0, len(own), _BATCH):
                values = np.array([self.values(terms[at].factors) for at in own[start : start + _BATCH]], float)
                explained += sizes[..., own[start : start + _BATCH]] @ values * exposure
        return explained

    def less_constants(self, response: Floats) -> Floats:
        return response - self.constants(response) @ self.exposure

    def constants(self, response: Floats) -> Floats:
        weighted = self.exposure / self.relative_sd**2
        return np.linalg.lstsq(weighted @ self.exposure.T, weighted @ response, rcond=1e-10)[0]

    def normal_equations(self, terms: Sequence[Term], baseline: Sequence[Product]) -> tuple[Floats, Floats]:
        """Returns X'X and X'y for a noise of 1, with small terms in the outcome's own mean integrated out.

        Without that `baseline`, what the nuisance models missed would pass for an effect where overlap is poor.
        """
        count, contrasts = len(terms), [term.contrast for term in terms]
        values = [self.values(product) for product in (*(term.factors for term in terms), *baseline)]
        sums = np.zeros((len(values) + 1, len(values) + 1))
        for chunk in chunks(len(self)):
            columns = np.array([*(each[chunk] for each in values), self.response[chunk] / self.sigma], float)
            exposure = self.exposure[:, chunk] / self.relative_sd[chunk]
            columns[:count] *= exposure if len(exposure) == 1 else exposure[contrasts]
            columns[count:-1] *= self._root_mass[chunk]
            columns[count:] /= self.relative_sd[chunk]
            sums += columns @ columns.T
        ours, theirs = np.r_[:count, -1], slice(count, -1)
        ridge = np.diag(sums.diagonal()[theirs] / len(self) * len(baseline) / _BASELINE_SD**2 + 1)
        shared = sums[theirs][:, ours]
        sums = sums[np.ix_(ours, ours)] - shared.T @ np.linalg.solve(sums[theirs, theirs] + ridge, shared)
        return sums[:-1, :-1], sums[:-1, -1]

    def refit_noise(self, fitted: Floats, parameters: float) -> None:
        """Sets `sigma`, and pulls in the responses that are far from `fitted`, so that a few cannot make a term."""
        residual, usual = self._recorded - fitted, self.relative_sd * self._root_mass
        limit = _CLIP * len(self) ** 0.25 * np.std(residual / usual) * usual if self._clips else np.inf
        clipped = residual.clip(-limit, limit)
        self.response = fitted + clipped
        self.sigma = max(math.sqrt(self._noise(clipped, parameters)), self._least_sigma)
        self.extra_noise = max(self._noise(residual, parameters) - self.sigma**2, 0)

    def clipped_off(self) -> tuple[Floats, float]:
        """Returns the constants that clipping took from the effect, and the variance that they add to a contrast."""
        information = ((self.exposure / self.relative_sd) ** 2).sum(axis=1).min()
        return self.constants(self._recorded - self.response), self.extra_noise / information

    def _noise(self, residual: Floats, parameters: float) -> float:
        """Returns the largest of the plain variance and those that sandwiches imply, by row and by patient."""
        exposure, residual = self.exposure / self.relative_sd, residual / self.relative_sd
        scores, information = exposure * residual, (exposure**2).sum()
        by_row = max((scores**2).sum() / information, np.mean(residual**2)) / max(1 - parameters / len(self), 0.5)
        by_patient = sum((np.bincount(self._patient, each) ** 2).sum() for each in scores) / information
        return float(max(by_row, by_patient / max(1 - parameters / self.patients, 0.5)))

    def refit_relative_sd(self, fitted: Floats) -> None:
        """Lets the noise vary with any shapes that clearly bear on it, and with how unusual a patient is.

        It never varies with the arm, for such weights would undo the residualising.
        """
        sizes = np.abs((self.response - fitted) / (self.relative_sd * self._root_mass))
        shapes = [
            Factor(place, shape)
            for place, axis in enumerate(self.axes)
            for shape in (*axis.lines[-1:], *axis.waves[:1], *axis.levels)
        ]
        if not shapes or sizes.std() < 1e-3 * self.sigma:
            return
        sizes = np.minimum(sizes / sizes.mean(), 5) - 1
        columns = _standardised(np.array([self.values((shape,)) for shape in shapes]))
        columns = np.vstack([columns, _standardised(np.log((columns**2).mean(axis=0, keepdims=True) + 1e-3))])
        columns = columns[np.abs(columns @ sizes) > _CLEAR * sizes.std() * len(self) / self.patients**0.5].astype(float)
        slopes = np.linalg.solve(columns @ columns.T + 0.01 * len(self) * np.eye(len(columns)), columns @ sizes)
        ratios = np.exp(slopes @ columns).clip(*_NOISE_RATIOS)
        self.relative_sd = self.relative_sd * ratios / math.sqrt(np.mean(ratios**2))


def _standardised(rows: np.ndarray) -> np.ndarray:
    return (rows - rows.mean(axis=1, keepdims=True)) / np.maximum(rows.std(axis=1, keepdims=True), 1e-4)
