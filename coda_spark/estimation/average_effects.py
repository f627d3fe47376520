"""Each arm's mean and each contrast, from all rows. They are the values and gains of rules that give one arm to all."""

import math
from collections.abc import Sequence
from functools import partial
from itertools import combinations

from coda_spark.data.encoding import Encoding
from coda_spark.estimation.calibration import Calibration
from coda_spark.estimation.contrasts import Estimate, contrast, correlation
from coda_spark.estimation.inference import Inference
from coda_spark.estimation.scored_rows import ScoredRows
from coda_spark.estimation.valuation import Valuation
from coda_spark.estimation.value_pass import Assignment, Request
from coda_spark.rules.exceptions import Exceptions
from coda_spark.rules.nodes import Leaf
from coda_spark.rules.tree import TreeRule
from coda_spark.schemas.averages import AverageEffects, Contrast


def arm_requests(encoding: Encoding, exceptions: Exceptions, *, borrow: bool) -> list[Request]:
    """Return a request for each arm for all, as the exceptions permit. Its gains are the contrasts with later arms."""
    arms, requests = tuple(range(len(encoding.arms))), []
    for arm in arms:
        assignment = Assignment(partial(ScoredRows.permit, arm=arm), arms, ())
        rule = exceptions.on(TreeRule(encoding.layout.names["a"], encoding.labels, (), Leaf(arm)))
        requests.append(Request(assignment, borrow, gains=arm < arms[-1], rule=rule, subject="the average effects"))
    return requests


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
