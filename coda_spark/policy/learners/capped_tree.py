"""The learner of a tree under caps on the share of patients who get each arm."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Self

import numpy as np

from coda_spark.arrays import Floats, Ints
from coda_spark.estimation.scored_rows import ScoredRows
from coda_spark.policy.caps.search import capped_tree, keeps_caps
from coda_spark.policy.challenge import Comparison
from coda_spark.policy.learned import Choice
from coda_spark.policy.learners.tree import TreeLearner, root_of
from coda_spark.policy.rewards import FittedRewards, SearchRows
from coda_spark.policy.trees.pruning import renumbered
from coda_spark.rules.exceptions import after_exceptions
from coda_spark.rules.nodes import Leaf, Node, arm_of
from coda_spark.rules.rule import Rule

CURVE_CAPS = (0.0, 0.1, 0.2, 0.3, 0.5, 0.75, 1.0)
_MARGIN = 0.5  # standard errors of a share, for each level after the first


class CappedTreeLearner(TreeLearner):
    """It also serves a fit with costs alone, whose caps are all 1, because the result shows its value at other caps."""

    @property
    def _is_capped(self) -> bool:
        return bool(self.caps.min() < 1)

    @property
    def needs_start(self) -> bool:
        return self._is_capped  # histograms are searched without the caps, so their tree may be of no use

    def allows(self, rule: Rule, rows: SearchRows | ScoredRows) -> bool:
        if not self._is_capped:
            return True
        return keeps_caps(self.caps, after_exceptions(rule._arm(rows.features), rows.permitted), rows.mass)

    def constrain(self, rule: Rule, rows: SearchRows) -> Rule:
        return rule if self.allows(rule, rows) else self._rule(self._capped_tree(rule, rows, self.settings.depth))

    def constrain_choice(self, choice: Choice, fitted: FittedRewards) -> Choice:
        if not self._is_capped or self.allows(choice.rule, fitted.all_rows()):
            return choice
        rows = fitted.ranked_rows()

        def value(tree: Node) -> float:
            return rows.value(arm_of(tree, rows.features)) if self.allows(self._rule(tree), rows) else -math.inf

        # The best arm that has no cap, if any has none.
        arm = int(np.lexsort([-rows.rewards.sum(axis=0), self.caps < 1])[0])
        return self._simplest(fitted, rows, arm, partial(self._capped_tree, choice.rule, rows), value)

    def _capped_tree(self, unconstrained: Rule, rows: SearchRows, depth: int) -> Node:
        """Returns the best tree that keeps the caps, or the unconstrained one if none is found."""
        start = renumbered(root_of(unconstrained), {place: at for at, place in enumerate(self._places)})
        caps, mass = _left_to_choose(self._with_margin(rows.mass, depth), rows.mass, rows.permitted)
        features, categories = self._shortlisted(rows.features), self.shortlist.categories
        tree = capped_tree(features, rows.rewards, mass, caps, depth, rows.min_leaf, categories, start)
        return renumbered(tree or start, self._places)

    def _with_margin(self, mass: Floats, depth: int) -> Floats:
        """Returns tighter caps: a deep tree finds places where the sample is thin, which hold more new patients."""
        if self.caps.max() < 1:  # no arm could take the patients who are spared
            return self.caps
        errors = np.sqrt(self.caps * (1 - self.caps) * (mass @ mass)) / mass.sum()
        return np.maximum(self.caps - _MARGIN * (depth - 1) * errors, self.caps / 2)

    def _challengers(self, comparison: Comparison) -> list[Node]:
        trees, held = super()._challengers(comparison), comparison.primary.held
        if not self._is_capped:
            return trees
        # A pruning gives each leaf its best arm, which a cap may forbid.
        trees = [*map(Leaf, range(len(self.arms))), *trees, root_of(comparison.challenger)]
        return [tree for tree in trees if self.allows(self._rule(tree), held)]

    @property
    def curve_arm(self) -> int | None:
        """The arm with the tightest cap, or else the dearest. None if the others could not take everyone."""
        arm = int(np.lexsort([-self.costs, np.where(self.caps > 0, self.caps, 2)])[0])
        return arm if np.delete(self.caps, arm).max() == 1 else None

    def at_other_caps(self) -> Sequence[Self]:
        varies = (np.arange(len(self.arms)) == self.curve_arm) & self.settings.honest
        return [replace(self, caps=np.where(varies, cap, self.caps)) for cap in CURVE_CAPS if varies.any()]


def _left_to_choose(caps: Floats, mass: Floats, permitted: Ints | None) -> tuple[Floats, Floats]:
    """Returns the caps and the mass without the rows whose exceptions settle what they use of the caps."""
    if permitted is None:
        return caps, mass
    uses = np.where(caps[permitted] < 1, permitted, len(caps))
    settled = (uses == uses[:, :1]).all(axis=1)
    used, left = np.bincount(uses[settled, 0], mass[settled], len(caps) + 1)[:-1], mass * ~settled
    if not left.any():
        return caps, mass
    return np.where(caps < 1, np.clip((caps * mass.sum() - used) / left.sum(), 0, 1), 1), left
