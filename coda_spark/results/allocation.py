"""Under costs or caps: who gets which arm, the value net of costs, and the value at other caps."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from coda_spark.arrays import Floats
from coda_spark.data.limits import MIN_PATIENTS
from coda_spark.errors import InputError
from coda_spark.estimation.inference import Inference
from coda_spark.estimation.intervals import half_width
from coda_spark.estimation.valuation import Valuation
from coda_spark.estimation.value_pass import Assignment, Request
from coda_spark.policy.half_searches import HalfSamples
from coda_spark.policy.learners.capped_tree import CURVE_CAPS
from coda_spark.policy.learning import LearnedRule
from coda_spark.policy.optimism import Optimism
from coda_spark.schemas.estimates import Allocation, Curve, Point, Value
from coda_spark.schemas.settings import Settings

_SAME_SHARE = 0.01
_SLACK = 0.005  # a cap is kept on the driver's rows, which may be a sample


def net_requests(quoted: Sequence[Request], settings: Settings) -> list[Request]:
    """Return the request behind the quoted value, if there is one, again with costs taken off."""
    return [replace(each, net=True) for each in quoted[:1] if settings.costs]


def curve_requests(search: LearnedRule) -> list[Request]:
    """Return requests for a value and its gain over a cap of 0: under the stated cap, and then each other."""
    rules = map(search.learner.eligibility.exceptions.on, [search.final.rule, *search.final.at_other_caps])
    by_cap = list(map(Assignment.of, rules)) if search.final.at_other_caps else []
    return [Request(each, borrow=True, rival=rival) for each in by_cap for rival in (None, by_cap[1])]


def curve_of(
    search: LearnedRule, halves: HalfSamples, valuations: Sequence[Valuation], inference: Inference
) -> Curve | None:
    """Return the value at each cap, from the answers to `curve_requests`. Caps that give the same share show once."""
    if not valuations or (arm := search.learner.curve_arm) is None:
        return None
    picks = [None, *(lambda learned, at=at: learned.at_other_caps[at] for at in range(len(CURVE_CAPS)))]
    nobody = search.final.at_other_caps[0]
    points: list[Point] = []
    for cap, pick, valuation, over in zip(
        [float(search.learner.caps[arm]), *CURVE_CAPS], picks, valuations[::2], valuations[1::2], strict=True
    ):
        share = float(shares_of(valuation)[arm])
        is_new = all(cap != each.cap and abs(share - each.share) > _SAME_SHARE for each in points)
        if is_new and valuation.leaves.followed[0] >= MIN_PATIENTS:
            optimism = Optimism.of(search, halves, pick)
            honest = optimism.corrected(over, lambda rows: nobody._arm(rows.features))
            gain = inference.gain(honest.value, float(over.effective_patients[0]))
            points.append(Point(cap, share, inference.value(optimism.corrected(valuation)), gain))
    return Curve(inference.arms[arm], sorted(points, key=lambda point: point.share))


def shares_of(valuation: Valuation) -> Floats:
    """Return the share of the population to whom the rule gives each arm."""
    by_leaf = [valuation.leaves.scores.rows_in(leaf) for leaf in range(len(valuation.leaf_arms))]
    return np.bincount(valuation.leaf_arms, by_leaf, valuation.leaves.given.shape[1]) / sum(by_leaf)


def allocation_of(
    final: Valuation, net: Valuation | None, curve: Curve | None, inference: Inference, settings: Settings
) -> Allocation | None:
    if not (settings.cap or settings.costs):
        return None
    shares = dict(zip(inference.arms, shares_of(final).tolist(), strict=True))
    if net is None:
        return Allocation(shares, None, None, curve)
    return Allocation(shares, _net_value(net, inference, settings.costs), inference.gains(net), curve)


def _net_value(net: Valuation, inference: Inference, costs: Mapping[str, float]) -> Value:
    """Return the value net of costs. They add noise, and take away none of the uncertainty that few events leave."""
    estimate, se = net.value.estimate + inference.centre, net.value.se
    margin = half_width(se, net.value.bias, inference.alpha)
    cost = inference.sign * float(shares_of(net) @ [costs.get(arm, 0.0) for arm in inference.arms])
    gross = inference.value(net, cost)
    plain = Value(estimate, se, estimate - margin, estimate + margin).less(net.value.optimism)
    return replace(plain, low=min(plain.low, gross.low - cost), high=max(plain.high, gross.high - cost))


def _over_cap(valuation: Valuation, arms: Sequence[str], caps: Mapping[str, float], slack: float) -> dict[str, float]:
    shares = zip(arms, shares_of(valuation).tolist(), strict=True)
    return {arm: share for arm, share in shares if share > caps.get(arm, 1) + slack}


def cap_warnings(valuation: Valuation, arms: Sequence[str], caps: Mapping[str, float], rule: str) -> Iterator[str]:
    if caps and valuation.leaves.given.sum() > valuation.patients:
        yield "Patients have several rows, and a cap counts rows. The share of patients who get the arm may be larger."
    for arm, share in _over_cap(valuation, arms, caps, _SLACK).items():
        yield f"{rule} gives {arm!r} to {share:.0%} of these patients, which is over its cap of {100 * caps[arm]:g}%."


def refuse_unmet_caps(final: Valuation, arms: Sequence[str], settings: Settings) -> None:
    """Refuse a rule over its caps. That arises only if no arm is free, or exceptions leave some patients no other."""
    if not (over := _over_cap(final, arms, settings.cap, 2 * _SLACK + 1 / final.patients)):
        return
    for arm in final.leaf_arms[: final.diversions]:
        if (label := arms[arm]) in over:
            raise InputError(
                f"The cap on arm {label!r} in the setting 'cap' cannot hold: too many patients have no other arm, as "
                f"such patients never got one or it is contraindicated. Raise that cap to {over[label]:.2f}."
            )
    if all(settings.cap.get(arm, 1) < 1 for arm in arms):
        raise InputError(
            f"The caps in the setting 'cap' cannot all hold: no tree of depth {settings.depth} was found that "
            "keeps them. Raise a cap or depth, lower min_leaf, or leave one arm out of cap."
        )
