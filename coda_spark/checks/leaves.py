"""What the primary shows about each leaf of a rule."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from coda_spark.checks.interval_warnings import about_interval
from coda_spark.checks.intervals import guarded_se
from coda_spark.data.survey import Survey
from coda_spark.inference.lending import MIN_PATIENTS
from coda_spark.inference.valuation import Valuation

_FEW_IN_LEAF, _LEAST_SHARE_OF_LEAF = 5, 0.02


def leaf_reports(found: Survey, valuation: Valuation, *, in_sample: bool) -> list[dict[str, Any]]:
    """The benefit is over the best other arm that the leaf has seen, by the primary's doubly robust scores."""
    settings = found.settings
    reports = []
    for leaf, (arm, given) in enumerate(zip(valuation.leaf_arms, valuation.leaves.given, strict=True)):
        scores = valuation.leaves.scores.summary(leaf)
        seen = given >= _FEW_IN_LEAF
        rival = benefit = None
        if seen[arm] and seen.sum() > 1 and scores.count >= MIN_PATIENTS:
            contrasts = settings.sign * (np.eye(len(given))[arm] - np.eye(len(given)))
            rival = min(
                (each for each in np.flatnonzero(seen) if each != arm), key=lambda k: contrasts[k] @ scores.mean
            )
            se = np.sqrt(max(contrasts[rival] @ scores.covariance @ contrasts[rival], 0) / scores.count)
            patients = float(scores.count / given.sum() / (1 / given[[arm, rival]]).sum())
            benefit = {
                "estimate": float(contrasts[rival] @ scores.mean),
                "se": guarded_se(found, float(se), patients),
                "in_sample": in_sample,
            }
        reports.append(
            {
                "where": valuation.leaf_descriptions[leaf],
                "recommend": found.labels[arm],
                "rows": int(given.sum()),
                "arms": dict(zip(found.encoding.arms, given.tolist(), strict=True)),
                "benefit": benefit,
                "over": None if rival is None else found.labels[rival],
            }
        )
    return reports


def about_rule(found: Survey, valuation: Valuation, rule: str) -> Iterator[str]:
    yield from about_interval(found, valuation, rule)
    leaves = zip(valuation.leaf_descriptions, valuation.leaf_arms, valuation.leaves.given, strict=True)
    for description, arm, given in leaves:
        few = max(_FEW_IN_LEAF, _LEAST_SHARE_OF_LEAF * given.sum())
        advice = f"{rule} recommends {found.labels[arm]!r}"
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
