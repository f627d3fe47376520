"""What each further level of a tree gains: by the rewards that were searched, and by the scores less their optimism."""

from itertools import pairwise

import numpy as np

from coda_spark.data.limits import MIN_PATIENTS
from coda_spark.estimation.inference import Inference
from coda_spark.estimation.intervals import wald
from coda_spark.estimation.moments import GroupedMoments, patients_with
from coda_spark.policy.half_searches import HalfSamples
from coda_spark.policy.learning import LearnedRule
from coda_spark.policy.optimism import Optimism
from coda_spark.policy.trees.pruning import depth_of
from coda_spark.rules.tree import TreeRule
from coda_spark.schemas.estimates import Value
from coda_spark.schemas.result import LevelGain


def level_gains(search: LearnedRule, halves: HalfSamples, inference: Inference) -> list[LevelGain]:
    learned = search.final
    has_free_arm = search.learner.caps.max() == 1  # if not, a shallower tree may be no choice
    if not isinstance(learned.rule, TreeRule) or not has_free_arm:
        return []
    # Halves that were searched on scores have no levels to measure the optimism by.
    is_measured = bool(halves.for_optimism and halves.learned[0].levels)
    return [
        LevelGain(
            depth=depth,
            gain=deeper.value - shallower.value,
            held_out=_honest_gain(search, halves, depth, inference) if is_measured else None,
            kept=depth <= depth_of(learned.rule._root),
        )
        for depth, (shallower, deeper) in enumerate(pairwise(learned.levels), start=1)
    ]


def _honest_gain(search: LearnedRule, halves: HalfSamples, depth: int, inference: Inference) -> Value | None:
    """None if the level changes the arm of too few patients to measure."""
    rows = search.scored[0].held.only([0])
    optimism = Optimism.of(search, halves, lambda learned: learned.levels[depth].rule)
    simpler = search.final.levels[depth - 1].rule._arm(rows.features)
    shallower, deeper = rows.permit(simpler), rows.permit(optimism.rule._arm(rows.features))
    changed = shallower != deeper
    if patients_with(changed[:, None], rows.units)[0] < MIN_PATIENTS:
        return None
    assert rows.weights is not None
    gain = GroupedMoments.of(rows.at(deeper) - rows.at(shallower), rows.units, np.zeros(len(rows), np.int64)).summary()
    squared_weight = sum(rows.weights[changed, arm[changed]].sum() for arm in (shallower, deeper)) / len(rows)
    se = inference.guarded_se(float(np.sqrt(gain.covariance[0, 0] / gain.count)), gain.count / float(squared_weight))
    estimate = inference.sign * float(gain.mean[0])
    undiluted = optimism.of_gain(simpler) * search.scored[0].dataset.rows / len(rows)  # these rows alone chose the tree
    return Value(estimate, se, *wald(estimate, se, inference.alpha)).less(undiluted)
