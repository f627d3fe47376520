"""Confidence intervals from an estimate and its standard error."""

import math
from collections.abc import Callable
from statistics import NormalDist

FEW_EVENTS = 30


def wald(estimate: float, se: float, alpha: float) -> tuple[float, float]:
    margin = -NormalDist().inv_cdf(alpha / 2) * se
    return estimate - margin, estimate + margin


def half_width(se: float, bias: float, alpha: float) -> float:
    """Return half the width of the shortest interval about an estimate that covers under any bias up to `bias`."""
    plain = -NormalDist().inv_cdf(alpha / 2) * se
    if not (bias and se):
        return plain + bias

    def covers(margin: float) -> bool:
        return sum(math.erfc((margin + side * bias) / se / 2**0.5) for side in (-1, 1)) <= 2 * alpha

    return first_where(covers, plain, plain + bias)


def p_value(estimate: float, se: float, bias: float = 0.0) -> float:
    """Return the two-sided p-value of zero: the `alpha` at which the interval of `half_width` just reaches it."""
    if not se:
        return float(abs(estimate) <= bias)
    return sum(math.erfc((abs(estimate) + side * bias) / se / 2**0.5) for side in (-1, 1)) / 2


def p_text(p: float) -> str:
    return "p < 0.001" if p < 0.001 else f"p = {p:.3f}" if p < 0.1 else f"p = {p:.2f}"


def first_where(holds: Callable[[float], bool], low: float, high: float) -> float:
    """Return the least point from `low` to `high` at which `holds` is true, by bisection."""
    if holds(low):
        return low
    for _ in range(40):
        middle = (low + high) / 2
        low, high = (low, middle) if holds(middle) else (middle, high)
    return high


def for_two_values(
    estimate: float, se: float, alpha: float, ends: tuple[float, float], patients: float
) -> tuple[float, float]:
    """Wilson's interval where events are few: a low count then also gives a low standard error, and Wald's misses.

    Its sample size is the one that gives this standard error, and at most the effective number of `patients`.
    """
    least = ends[0]
    span = ends[1] - ends[0]
    share = min(max((estimate - least) / span, 0.0), 1.0)
    spread = share * (1 - share)
    size = patients
    if spread > 0 and se > 0:  # a share that is below its own error, as of no events, says nothing of the size
        size = min(size, max(spread, min(se / span, 0.25)) / (se / span) ** 2)
    if size * min(share, 1 - share) >= FEW_EVENTS:
        return wald(estimate, se, alpha)
    pull = NormalDist().inv_cdf(alpha / 2) ** 2 / size
    centre = (share + pull / 2) / (1 + pull)
    margin = (pull * spread + pull**2 / 4) ** 0.5 / (1 + pull)
    return min(estimate, least + span * (centre - margin)), max(estimate, least + span * (centre + margin))


def se_of_difference(se: float, mean: float, ends: tuple[float, float], patients: float) -> float:
    """Return `se`, or where events are few, at least that of `patients` who all have the sample's `mean` risk."""
    below = mean - ends[0]
    above = ends[1] - mean
    few = patients * min(below, above) / (below + above) < FEW_EVENTS
    return max(se, (below * above / patients) ** 0.5) if few else se
