"""Each arm's mean and each contrast, from all rows. They are the values and gains of rules that give one arm to all."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import combinations

import numpy as np

from coda_spark.estimation.calibration import Calibration
from coda_spark.estimation.contrasts import Estimate, contrast, correlation
from coda_spark.estimation.inference import Inference
from coda_spark.estimation.scored_rows import ScoredRows
from coda_spark.estimation.valuation import Valuation
from coda_spark.estimation.value_pass import Assignment, Request
from coda_spark.schemas.averages import AverageEffects, Contrast


def arm_requests(count: int) -> list[Request]:
    """Return a request for each arm for all, as the exceptions permit. Its gains are the contrasts with later arms."""
    arms = tuple(range(count))
    assignments = (Assignment(partial(ScoredRows.permit, arm=arm), arms, ()) for arm in arms)
    return [Request(each, borrow=True, gains=arm < arms[-1], for_all=arm) for arm, each in enumerate(assignments)]


def through_gains(by_arm: Sequence[Valuation], rule: Valuation) -> list[Valuation]:
    """Return the answers to `arm_requests` with what the `rule` borrowed, which is all that a remote site is asked.

    A contrast is the difference of the rule's gains over its two arms. A site does not say how their errors go
    together, so that serves only if no patient is in both: with two arms, or if the rule is one of them for all.
    """
    gains, improved = rule.differences, list(by_arm)
    is_the_rule = [not gain.alone[1] and not gain.estimate for gain in gains]
    for arm, own in enumerate(by_arm if gains else ()):
        differences = list(own.differences)
        for other in range(arm + 1, len(by_arm)):
            if len(by_arm) == 2 or is_the_rule[arm] or is_the_rule[other]:
                differences[other] = _between(gains[other], gains[arm], differences[other])
        value = rule.value if is_the_rule[arm] and rule.value.beta.any() else own.value
        improved[arm] = replace(own, value=value, differences=differences)
    return improved


def _between(first: Calibration, second: Calibration, alone: Calibration) -> Calibration:
    """Return the first gain less the second, which `alone` is with no sources. Their covariance adds as it did."""
    if not (first.beta.any() or second.beta.any()):
        return alone
    for_covariance = max(alone.se**2 - first.alone[1] ** 2 - second.alone[1] ** 2, 0)
    se = math.sqrt(first.se**2 + second.se**2 + for_covariance)
    bias = alone.bias + sum(each.bias - each.model_bias for each in (first, second))
    beta = np.append(first.beta, second.beta)
    return replace(alone, estimate=first.estimate - second.estimate, se=se, bias=bias, beta=beta)


def average_effects(by_arm: Sequence[Valuation], inference: Inference, *, as_permitted: bool) -> AverageEffects:
    """Return the effects, from the answers to `arm_requests`."""
    means = dict(zip(inference.arms, map(inference.value, by_arm), strict=True))
    contrasts = [_contrast(by_arm, arm, versus, inference) for versus, arm in combinations(range(len(by_arm)), 2)]
    borrowed = any(fit.beta.any() for each in by_arm for fit in (each.value, *each.differences[:-1]))
    return AverageEffects(means, contrasts, as_permitted, borrowed)


def _contrast(by_arm: Sequence[Valuation], arm: int, versus: int, inference: Inference) -> Contrast:
    base, loss = by_arm[versus].value, by_arm[versus].differences[arm]
    patients = [inference.patients_behind(by_arm[each]) for each in (arm, versus)]
    earlier = Estimate(base.estimate + inference.centre, base.se, patients[1], base.bias)
    gap = Estimate(-loss.estimate, loss.se, float(by_arm[versus].effective_patients[1 + arm]), loss.bias)
    # A source may lend to the difference and not to the later arm's mean. The ratio must agree with the difference.
    se, bias = _se_of_sum(base, loss, by_arm[arm].value), base.bias + loss.bias - loss.model_bias
    later = Estimate(earlier.estimate + gap.estimate, se, patients[0], bias)
    return contrast(inference, arm, versus, later, earlier, gap)


def _se_of_sum(base: Calibration, loss: Calibration, other: Calibration) -> float:
    """Return the error of `base` less `loss`, which is `other`. Borrowing is taken to keep their correlation."""
    correlated = correlation(base.alone[1], loss.alone[1], other.alone[1])
    return math.sqrt(max(base.se**2 + loss.se**2 - 2 * correlated * base.se * loss.se, 0))
