"""The sources' patients, weighted to be like the primary's, as further places at which to judge a fitted effect.

A tree cannot follow every turn of an effect, and which turns matter most depends on who the patients are. A few hundred
show that poorly. The sources' outcomes play no part here.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from coda_spark.arrays import weighting_effect
from coda_spark.nuisance.learners.adapter import Learner
from coda_spark.policy.effects.residualised import Residualised
from coda_spark.policy.learners.base import PolicyLearner

_ENOUGH = 5_000  # rows, with the primary's
_HEAVIEST = 5.0  # times the usual weight


def like_patients(
    learner: PolicyLearner, primary: Residualised, sources: Mapping[str, Residualised]
) -> Residualised | None:
    """Returns a fair sample of the sources' rows, or None if the primary has enough.

    Their `mass` adds up to as many of the primary's rows as they are worth.
    """
    room = _ENOUGH - len(primary)
    if not sources or room < len(primary):
        return None
    theirs = Residualised.join([sources[name] for name in sorted(sources)])
    theirs = theirs[np.argsort(theirs.unit, kind="stable")[:room]]
    features, unit = np.vstack([primary.features, theirs.features]), np.append(primary.unit, theirs.unit)
    named, categories = learner.candidates.named, learner.candidates.categories
    levels = {str(at): (*each.levels, "") if at in categories else None for at, each in enumerate(named)}
    model = Learner.of("sampling", "auto", levels, features, unit, pools_rare=True, seed=learner.settings.seed)
    is_theirs = (np.arange(len(features)) >= len(primary)).astype(np.int64)
    chances = model.fit_classes(features, is_theirs, 2, unit)(theirs.features)
    # The ratio of the two densities, whose mean falls short of 1 by the share of the primary that is like no source.
    ratio = np.minimum(chances[:, 0] / np.maximum(chances[:, 1], 1e-9) * len(theirs) / len(primary), _HEAVIEST)
    if not ratio.any():
        return None
    # Rows stand in for others only as far as the two samples overlap.
    worth = len(theirs) / weighting_effect(ratio) * min(float(ratio.mean()), 1) ** 4
    return replace(theirs, mass=ratio * worth * primary.mass.mean() / ratio.sum())
