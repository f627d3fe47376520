"""The calibrated estimator, for every kind of control: a regression of the scores on the controls."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.special import chdtrc, ndtr

from coda_spark.arrays import Bools, Floats
from coda_spark.estimation.intervals import half_width
from coda_spark.estimation.moments import Summary

_ROUNDING = 1e-13  # a variance this far below the squared mean is rounding error
_COLLINEAR = 1e-9
_SHARES = np.linspace(1, 0, 51)  # of beta, that are tried under a stated shift


@dataclass(frozen=True)
class Calibration:
    """The calibrated mean of one score. The symbols are those of `calibrate`."""

    estimate: float
    se: float
    rho: Floats
    sigma: Floats
    beta: Floats
    p_value: float  # of D = 0, over the controls that were kept
    alone: tuple[float, float]  # the estimate and its standard error without controls
    per_shift: Floats = field(default_factory=lambda: np.zeros(0))  # the most bias from a unit of each intermediate
    bias: float = 0.0  # the most that the stated shifts and the models' errors can bring
    model_bias: float = 0.0  # the models' part of that
    optimism: float = 0.0  # how far the estimate is too high, or if negative too low, for a rule from these rows
    lent: Mapping[str, float] = field(default_factory=dict)  # under "effects", each source's share in the contrast
    worth: float = 1.0  # under "effects", how many times the primary's patients the estimate is worth

    def without_controls(self) -> "Calibration":
        estimate, se = self.alone
        unshifted = replace(self, per_shift=np.zeros(0), bias=self.model_bias)
        return replace(unshifted, estimate=estimate, se=se, beta=0 * self.beta, p_value=1.0, lent={}, worth=1.0)

    def biased_by(self, model_bias: float) -> "Calibration":
        """Return this with a further bias to allow for. A difference that is zero in every row can have none."""
        return replace(self, bias=self.bias + model_bias, model_bias=model_bias) if self.alone[1] else self


def calibrate(primary: Summary, auxiliary: Sequence[Summary], usable: Bools, *, selects: bool = True) -> Calibration:
    """The mean of one score.

    `primary` holds the score v and then each source's controls; `auxiliary[j]` holds a zero and source j's own
    controls. Controls that are not `usable` get a beta of zero.

        rho = cov_P(z_P, v)      Sigma = sum_j (N_P / N_j) cov_j(z_j)      beta = Sigma^+ rho
        V   = mean_P v - beta' sum_j mean_j z_j                            se^2 = (var_P v - rho' beta) / N_P

    That ignores the noise in beta. So, if `selects`, only the controls that pay for it are kept, and each group's
    part of the variance is taken with a beta from the other groups. If that shows no gain, nothing is borrowed.
    """
    shares, gap = _joined(primary, auxiliary)
    joint = shares.sum(axis=0)
    variance = max(joint[0, 0], 0.0)
    varies = usable & (np.diag(joint)[1:] > _ROUNDING * primary.mean[1:] ** 2)
    beta = np.zeros(len(varies))
    if variance > 0 and varies.any():
        # On the scale of correlations, a control's unit cannot decide whether it is dropped.
        scale = np.append(variance**-0.5, varies / np.sqrt(np.where(varies, np.diag(joint)[1:], 1)))
        shares = shares * np.outer(scale, scale)
        if not selects:
            weights = _regress(shares.sum(axis=0), np.ones(len(varies), bool))
            left = weights @ shares.sum(axis=0) @ weights
        else:
            own = primary.covariance * np.outer(scale, scale)
            weights, left = _validated(shares, own, len(auxiliary), primary.count)
        if left < 1:
            beta = -weights[1:] * scale[1:] / scale[0]
            variance = variance * max(left, 0.0)
    se = float(np.sqrt(variance / primary.count))
    p_value = _wald_test(gap[beta != 0], joint[1:, 1:][np.ix_(beta != 0, beta != 0)] / primary.count)
    alone = float(primary.mean[0]), float(np.sqrt(max(joint[0, 0], 0.0) / primary.count))
    return Calibration(float(primary.mean[0] - beta @ gap), se, joint[1:, 0], joint[1:, 1:], beta, p_value, alone)


def calibrate_with_last(
    primary: Summary, auxiliary: Sequence[Summary], usable: Bools, in_primary: Bools
) -> Calibration:
    """As `calibrate`, where each source's last control is of the primary alone, and their mean has a beta of 1.

    They count only if something else is borrowed too. `in_primary` says which controls the primary has enough of.
    """
    held = in_primary & np.isin(np.arange(len(usable)), np.cumsum([len(each.mean) - 1 for each in auxiliary]) - 1)
    change = np.eye(len(primary.mean))
    change[0, 1:] = -(held / max(held.sum(), 1))
    shares = {group: change @ share @ change.T for group, share in primary.shares.items()}
    fit = calibrate(Summary(primary.count, change @ primary.mean, shares), auxiliary, usable)
    own = primary.covariance[0]
    alone = float(primary.mean[0]), float(np.sqrt(max(own[0], 0.0) / primary.count))
    if not fit.beta.any() or fit.se >= alone[1]:
        return calibrate(primary, auxiliary, usable)
    return replace(fit, rho=own[1:], beta=fit.beta - change[0, 1:], alone=alone)


def _wald_test(gap: Floats, covariance: Floats) -> float:
    """Return the p-value of the hypothesis that the gap has mean zero."""
    scale = np.sqrt(np.diag(covariance))
    correlation = covariance / np.outer(scale, scale)
    z = gap / scale
    inverse = _inverse(correlation)
    return float(chdtrc(max(1, round(np.trace(inverse @ correlation))), max(0.0, z @ inverse @ z)))


def _joined(primary: Summary, auxiliary: Sequence[Summary]) -> tuple[Floats, Floats]:
    """Return each group's part of the matrix [[var v, rho'], [rho, Sigma]], and the gap D = sum_j mean_j z_j."""
    groups = sorted({group for sample in (primary, *auxiliary) for group in sample.shares})
    empty = np.zeros((len(primary.mean), len(primary.mean)))
    shares = np.array([primary.shares.get(group, empty) for group in groups])
    gap = primary.mean.copy()
    start = 1
    for source in auxiliary:
        block = slice(start, start + len(source.mean) - 1)
        for group, share in source.shares.items():
            shares[groups.index(group), block, block] += share[1:, 1:] * (primary.count / source.count)
        gap[block] += source.mean[1:]
        start = block.stop
    return shares, gap[1:]


def _validated(shares: Floats, own: Floats, sources: int, units: float) -> tuple[Floats, float]:
    """Return (1, -beta) after forward selection, and the cross-validated share of var v that it leaves."""
    joint = shares.sum(axis=0)
    kinds = 1 + np.arange(len(joint) - 1).reshape(sources, -1).T  # a control is kept for all sources or for none
    blocks = kinds[:, :, None], kinds[:, None, :]
    freedom = np.maximum(1, (_inverse(joint[blocks]) * own[blocks]).sum(axis=(1, 2)))

    def select(left: Floats) -> Floats:
        start = left
        chosen = np.zeros(len(kinds), bool)
        while left[0, 0] > _COLLINEAR and not chosen.all():
            inverses = _inverse(left[blocks])
            rho = left[0, kinds]
            explained = np.einsum("ki,kij,kj->k", rho, inverses, rho) / left[0, 0]
            profit = -units * np.log(np.maximum(1 - explained, _COLLINEAR)) - freedom * np.log(units)  # BIC
            best = int(np.where(chosen, -np.inf, profit).argmax())
            if profit[best] <= 0:
                break
            chosen[best] = True
            left = left - left[:, kinds[best]] @ inverses[best] @ left[kinds[best]]
        return _regress(start, np.tile(chosen, sources))

    weights = select(joint)
    if len(shares) == 1 or not weights[1:].any():
        return weights, float(weights @ joint @ weights) if weights[1:].any() else 1.0
    held_out = (select(np.delete(shares, group, axis=0).sum(axis=0)) for group in range(len(shares)))
    return weights, float(sum(others @ share @ others for others, share in zip(held_out, shares, strict=True)))


def _regress(joint: Floats, chosen: Bools) -> Floats:
    """Return (1, -beta) for the regression of v on the chosen controls, from their joint covariance."""
    weights = np.append(1, np.zeros(len(chosen)))
    at = 1 + np.flatnonzero(chosen)
    weights[at] = -_inverse(joint[np.ix_(at, at)]) @ joint[at, 0]
    return weights


def _inverse(correlations: Floats) -> Floats:
    """Return each matrix's pseudo-inverse. The cut-off is absolute: a repeated control leaves only rounding."""
    spectrum, rotation = np.linalg.eigh(correlations)
    return (rotation / np.where(spectrum > _COLLINEAR, spectrum, np.inf)[..., None, :]) @ rotation.swapaxes(-1, -2)


def allowing_for_shifts(fit: Calibration, shift_response: Floats, sizes: Floats, alpha: float) -> Calibration:
    """Return the fit for sources whose mean intermediates may be off by up to these `sizes`, in any pattern.

    A shift biases the estimate by at most B = sum |beta| L size. L is `shift_response`, as controls x intermediates:
    what a unit of a control's intermediate adds to the control's mean. With a share t of beta, the interval's
    half-width is se(t) times the quantile of |N(t B / se(t), 1)|, and t makes that the shortest (Armstrong and
    Kolesar, 2021).
    """
    per_unit = np.abs(fit.beta) @ shift_response
    bias = float(per_unit @ sizes)
    if not bias:
        return replace(fit, per_shift=per_unit)
    estimate, se = fit.alone
    saved = max(se**2 - fit.se**2, 0)
    errors = np.sqrt(se**2 - (2 * _SHARES - _SHARES**2) * saved)
    best = int(np.argmin([half_width(error, t * bias, alpha) for error, t in zip(errors, _SHARES, strict=True)]))
    share = float(_SHARES[best])
    unexplained = max(abs(fit.estimate - estimate) - bias, 0) / max(saved**0.5, 1e-300)
    return replace(
        fit,
        estimate=estimate + share * (fit.estimate - estimate),
        se=float(errors[best]),
        beta=share * fit.beta,
        p_value=max(fit.p_value, 2 * float(ndtr(-unexplained))),
        per_shift=share * per_unit,
        bias=share * bias,
    )
