"""What the primary shows about each leaf of a rule."""

from collections.abc import Iterator, Sequence
from dataclasses import asdict
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from coda_spark.arrays import Ints
from coda_spark.cells import Label
from coda_spark.data.eligibility import Eligibility
from coda_spark.data.limits import MIN_PATIENTS
from coda_spark.estimation.inference import Inference
from coda_spark.estimation.intervals import wald
from coda_spark.estimation.moments import Summary
from coda_spark.estimation.valuation import Valuation
from coda_spark.policy.optimism import Optimism
from coda_spark.rules.exceptions import STATED
from coda_spark.schemas.estimates import Value
from coda_spark.schemas.glossary import Glossary

_FEW_IN_LEAF = 5
_LEAST_SHARE_OF_LEAF = 0.02


def leaf_reports(
    valuation: Valuation, inference: Inference, labels: Sequence[Label], optimism: Optimism | None, *, in_sample: bool
) -> list[dict[str, Any]]:
    """Return each leaf's entry. Benefits are `in_sample` if these rows chose the rule and no `optimism` is known."""
    reports = []
    for leaf, (arm, given) in enumerate(zip(valuation.leaf_arms, valuation.leaves.given, strict=True)):
        is_exception = leaf < valuation.diversions
        benefit = None if is_exception else _benefit(inference, valuation.leaves.scores.summary(leaf), arm, given)
        value = benefit and (benefit.value.less(optimism.of_leaf(leaf, benefit.rival)) if optimism else benefit.value)
        reports.append(
            {
                "where": valuation.leaf_descriptions[leaf],
                "recommend": labels[arm],
                "rows": int(given.sum()),
                "arms": dict(zip(inference.arms, given.tolist(), strict=True)),
                "benefit": value and asdict(value) | {"in_sample": in_sample},
                "over": benefit and labels[benefit.rival],
            }
            | ({"exception": True} if is_exception else {})
        )
    return reports


class _Benefit(NamedTuple):
    value: Value
    rival: int


def _benefit(inference: Inference, scores: Summary, arm: int, given: Ints) -> _Benefit | None:
    """Return the gain of a leaf's arm over the best other that the leaf has seen, by the doubly robust scores."""
    seen = np.flatnonzero(given >= _FEW_IN_LEAF).tolist()
    if arm not in seen or len(seen) < 2 or scores.count < MIN_PATIENTS:
        return None
    identity = np.eye(len(given))
    contrasts = inference.sign * (identity[arm] - identity)
    rival = min((other for other in seen if other != arm), key=lambda other: contrasts[other] @ scores.mean)
    contrast = contrasts[rival]
    se = np.sqrt(max(contrast @ scores.covariance @ contrast, 0) / scores.count)
    patients = float(scores.count / given.sum() / (1 / given[[arm, rival]]).sum())
    estimate, guarded = float(contrast @ scores.mean), inference.guarded_se(float(se), patients)
    return _Benefit(Value(estimate, guarded, *wald(estimate, guarded, inference.alpha)), rival)


def leaf_warnings(valuation: Valuation, labels: Sequence[Label]) -> Iterator[str]:
    leaves = zip(valuation.leaf_descriptions, valuation.leaf_arms, valuation.leaves.given, strict=True)
    for description, arm, given in islice(leaves, valuation.diversions, None):
        few = max(_FEW_IN_LEAF, _LEAST_SHARE_OF_LEAF * given.sum())
        advice = f"the rule recommends {labels[arm]!r}"
        if given.any() and given[arm] < few:
            yield (
                f"In the leaf of {description}, {advice}, which was hardly seen there ({given[arm]:,} of "
                f"{given.sum():,} primary rows). That advice rests on the models alone."
            )
        elif given.any() and given.sum() - given[arm] < few:
            yield (
                f"In the leaf of {description}, {advice}, and other arms were hardly seen there "
                f"({given.sum() - given[arm]:,} of {given.sum():,} primary rows). The comparison rests on the models."
            )


def unvalued_row_warnings(valuation: Valuation, eligibility: Eligibility, rule: str) -> Iterator[str]:
    """Yield a warning for each kind of patient to whom the rule gives an arm that they may not get."""
    exceptions = eligibility.exceptions
    places = np.array([diversion.contraindication for diversion in exceptions.diversions], np.int64)
    left_out = np.bincount(places, valuation.leaves.unvalued[:-1], len(exceptions.contraindications))
    for each, rows in zip(exceptions.contraindications, left_out.astype(int).tolist(), strict=True):
        if rows:
            arm = f"arm {eligibility.encoding.arms[each.arm]!r}"
            yield (
                f"{rule} cannot be valued for {rows:,} rows, to which it gives {arm} where {each.who(Glossary())}: "
                f"{each.why('it')}. Its value and gains are for the other patients. Do not follow it there."
            )


def exception_warnings(valuation: Valuation, eligibility: Eligibility) -> Iterator[str]:
    encoding, contraindications = eligibility.encoding, eligibility.exceptions.contraindications
    stated = [each for each in contraindications if each.reason == STATED]
    if stranded := valuation.leaves.unvalued[-1]:
        groups = ", or ".join(each.who(Glossary()) for each in contraindications if each not in stated)
        yield (
            f"No rule can be valued for {stranded:,} rows, among those where {groups}: they got only arms that "
            "are ruled out for them. Nothing shows what another does. The value and gains are for the others."
        )
    known = {encoding.layout.names[inner]: levels for inner, levels in encoding.levels.items()}
    features = (condition.feature for each in stated for condition in each.conditions)
    absent = {
        (each.column, level): None for each in features for level in each.levels if level not in known[each.column]
    }
    for column, level in absent:
        yield f"The setting 'never' names the level {level!r} of {column!r}, which no row has. Check its spelling."
