"""One arm against another: the difference, and for a yes or no the risk ratio and the number needed to treat."""

import math
from dataclasses import replace
from typing import NamedTuple

from coda_spark.estimation.inference import Inference
from coda_spark.estimation.intervals import half_width, p_value
from coda_spark.schemas.averages import Contrast, NumberNeeded, RiskRatio
from coda_spark.schemas.estimates import Value

_ROUNDING = 1e-9  # a risk or a gain that is this small is zero


class Estimate(NamedTuple):
    """A mean or a difference on the outcome's scale, with what its interval must allow for."""

    estimate: float
    se: float
    effective_patients: float
    bias: float
    optimism: float = 0.0  # how far it is too high, in a group that was chosen on these rows

    def value(self, inference: Inference) -> Value:
        """Return a mean with its interval."""
        return inference.less(inference.mean(*self[:4]), self.optimism)


def contrast(
    inference: Inference, arm: int, versus: int, later: Estimate, earlier: Estimate, gap: Estimate
) -> Contrast:
    """Return the contrast of two arms, from each one's mean and from `gap`, which is the later less the earlier."""
    se = inference.guarded_se(gap.se, gap.effective_patients)
    margin = half_width(se, gap.bias, inference.alpha)
    difference = Value(gap.estimate + 0.0, se, gap.estimate - margin, gap.estimate + margin).less(gap.optimism)
    ratio = needed = None
    if inference.scale.two_values == (0, 1):
        ratio, needed = _ratio(inference, later, earlier, gap), number_needed(difference, inference.sign)
    nearest_zero = sorted([gap.estimate, difference.estimate, 0.0])[1]
    p = p_value(nearest_zero, se, gap.bias)
    return Contrast(inference.arms[arm], inference.arms[versus], difference, p, ratio, needed)


def _ratio(inference: Inference, later: Estimate, earlier: Estimate, gap: Estimate) -> RiskRatio:
    """As a difference's does, the interval holds both that with the optimism taken off and that without."""

    def risk(mean: Estimate, share: int) -> Value:
        chance = mean.estimate - share * mean.optimism
        chance = 1 - chance if inference.scale.event_is_zero else chance
        return inference.mean(min(chance, 1.0) if chance > _ROUNDING else 0.0, *mean[1:4])

    correlated = correlation(later.se, earlier.se, gap.se)
    plain, corrected = (risk_ratio(risk(later, share), risk(earlier, share), correlated) for share in (0, 1))
    high = max(plain.high, corrected.high) if plain.high and corrected.high else None
    return replace(corrected, low=min(plain.low, corrected.low), high=high)


def correlation(first: float, second: float, of_difference: float) -> float:
    """Return the correlation of two estimates, from their standard errors and that of their difference."""
    if not first * second:
        return 0.0
    return min(max((first**2 + second**2 - of_difference**2) / (2 * first * second), -1.0), 1.0)


def risk_ratio(over: Value, under: Value, correlated: float) -> RiskRatio:
    """Return the ratio of two risks, with limits that are recovered from theirs (MOVER: Donner and Zou, 2012).

    It is Fieller's interval where theirs are symmetric. Unlike one for the logarithm, it needs no event in either arm.
    """

    def lower_limit(top: Value, bottom: Value) -> float:
        """Return the least r for which top - r * bottom may be zero."""
        down, up = top.estimate - top.low, bottom.high - bottom.estimate
        a, c = bottom.estimate**2 - up**2, top.estimate**2 - down**2
        b = top.estimate * bottom.estimate - correlated * down * up
        return c / (b + math.sqrt(max(b * b - a * c, 0))) if top.low > _ROUNDING else 0.0

    low, high = lower_limit(over, under), _inverse(lower_limit(under, over))
    if not under.estimate:
        return RiskRatio(None, None, low, high)
    ratio = over.estimate / under.estimate
    variance = over.se**2 - 2 * correlated * ratio * over.se * under.se + (ratio * under.se) ** 2
    return RiskRatio(ratio, math.sqrt(max(variance, 0)) / under.estimate, low, high)


def number_needed(difference: Value, sign: int) -> NumberNeeded:
    """Return the reciprocals of the gain and of its limits (Altman, 1998). Times `sign`, a difference is a gain."""
    least, most = sorted([sign * difference.low, sign * difference.high])
    return NumberNeeded(*map(_inverse, (sign * difference.estimate, most, least)))


def _inverse(number: float) -> float | None:
    return 1 / number if abs(number) > _ROUNDING else None
