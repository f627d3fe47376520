"""The learner of a decision tree."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from coda_spark.arrays import Floats
from coda_spark.data.dataset import Dataset
from coda_spark.policy.challenge import CRITICAL, Comparison
from coda_spark.policy.histogram_search import search_histograms
from coda_spark.policy.learned import Choice, Level
from coda_spark.policy.learners.base import Coarsening, PolicyLearner, Screened, Shortlists, T
from coda_spark.policy.rewards import FittedRewards, Objective, SearchRows
from coda_spark.policy.rule_features import Features
from coda_spark.policy.trees.axes import Scale
from coda_spark.policy.trees.coarsening import Cuts
from coda_spark.policy.trees.coded_rows import CodedRows
from coda_spark.policy.trees.cost import refuse_slow_search, search_seconds
from coda_spark.policy.trees.histograms import Histograms, choose_bins
from coda_spark.policy.trees.pruning import (
    arms_by_leaf,
    depth_of,
    leaf_totals,
    prunings,
    renumbered,
    splits_of,
    without_idle_splits,
)
from coda_spark.policy.trees.rows import search_rows
from coda_spark.policy.trees.sums import search_sums
from coda_spark.rules.nodes import Leaf, Node, arm_of
from coda_spark.rules.rule import Rule
from coda_spark.rules.tree import TreeRule

# By depth. A fit is screened if it has more features, and one search would take more seconds, than these.
_NARROW = {2: 40, 3: 16}
_CHEAP = {2: 1.0, 3: 60.0}
_KEPT = {2: 24, 3: 10}  # features
_INDEPENDENT_CUTS = 8  # of one number, roughly


@dataclass(frozen=True)
class TreeLearner(PolicyLearner):
    bins: Sequence[Scale] | None = None  # of the histograms; None until a wide fit is screened

    splits_categories = uses_histograms = True

    def prepared(self, datasets: Sequence[Dataset]) -> Self:
        learner, depth = super().prepared(datasets), self.settings.depth
        is_wide = self.estimator.screens_covariates and depth > 1 and len(learner.features.named) > _NARROW[depth]
        if is_wide and learner.seconds(learner.features.of_training(datasets[0])) > _CHEAP[depth]:
            return learner
        return replace(learner, bins=self._bins(learner.features, datasets))

    def after_screen(self, screen: Callable[[int], Shortlists], datasets: Sequence[Dataset]) -> Self:
        if self.bins is not None:
            return self
        kept = screen(_KEPT[self.settings.depth])
        union = sorted({place for places in kept for place in places})
        bins = self._bins(self.features.only(kept[0]), datasets)
        screened = Screened(self.features, union, [list(map(union.index, places)) for places in kept])
        return replace(self, features=self.features.only(union), screened=screened, bins=bins)

    def _bins(self, features: Features, datasets: Sequence[Dataset]) -> Sequence[Scale]:
        """Returns the bins of the histograms, or none if the driver holds every row. It refuses a slow search."""
        settings, arms = self.settings, len(self.arms)
        # On fitted effects, the sources' rows reach the rule through their models alone.
        searched = datasets[:1] if settings.rewards == "effects" else self.searched(datasets)
        whole = all(dataset.complete for dataset in searched)
        rows = np.vstack([features.of_training(dataset) for dataset in (searched if whole else searched[:1])])
        if searched[0].complete:
            # The half-samples add about two searches of all rows, and calibration repeats each.
            repeats = min(3, 0.5 + settings.max_iterations) if whole and len(searched) > 1 else 1
            searches = (3 if settings.honest else 1) * repeats
            refuse_slow_search(features.scales(rows), len(rows), arms, settings.depth, searches)
        known, gaps = [each.values for each in features.readings], [each.has_gaps for each in features.readings]
        return () if whole else choose_bins(rows, known, gaps, arms, settings.depth, features.categories)

    def searched(self, samples: Sequence[T]) -> Sequence[T]:
        return samples if self.estimator.searches_source_rows else samples[:1]

    def seconds(self, features: Floats) -> float:
        scales = self.shortlist.scales(self._shortlisted(features))
        return search_seconds(scales, len(features), len(self.arms), self.settings.depth)

    def search(self, rows: SearchRows, incumbent: Rule | None = None) -> Rule:
        return self._rule(self._best_tree(rows, self.settings.depth))

    def _best_tree(self, rows: SearchRows, depth: int) -> Node:
        features, weight = self._shortlisted(rows.features), rows.primary.astype(np.int64)
        rounded, categories = self.estimator.rounds_thresholds, self.shortlist.categories
        units = rows.patients() if categories else None
        if rows.is_sample:  # the search of all rows will be over bins, so this one is too
            bins, terms = self.bins or (), np.vstack([rows.loss, weight])
            sums = Histograms.empty(bins, len(terms), depth).add(bins, features, terms)
            sample = partial(CodedRows.binned, bins, features, rows.loss, weight, units)
            return renumbered(search_sums(bins, sums, depth, rows.min_leaf, sample), self._places)
        tree = search_rows(
            features, rows.loss, weight, depth, rows.min_leaf, rounded=rounded, categories=categories, units=units
        )
        return renumbered(tree, self._places)

    def simplest(self, fitted: FittedRewards) -> Choice:
        rows = fitted.searched

        def value(tree: Node) -> float:
            return rows.value(arm_of(tree, rows.features))

        return self._simplest(fitted, rows, rows.best_arm, partial(self._best_tree, rows), value)

    def _simplest(
        self,
        fitted: FittedRewards,
        rows: SearchRows,
        arm: int,
        best_of_depth: Callable[[int], Node],
        value: Callable[[Node], float],
    ) -> Choice:
        """Returns the best of the trees of each depth and of their prunings, when each split pays the price."""

        def net_value(tree: Node) -> float:
            return value(tree) - fitted.price * len(splits_of(tree))

        trees: list[Node] = [Leaf(arm)]
        for depth in range(1, self.settings.depth + 1):
            if not fitted.every_depth and rows.best_value - max(map(net_value, trees)) <= depth * fitted.price:
                break
            trees.append(trees[-1] if value(trees[-1]) >= rows.best_value else best_of_depth(depth))
        pruned = [each for tree in trees for each in prunings(tree, leaf_totals(tree, rows.features, rows.rewards))]
        best = max([*pruned, *trees], key=net_value)  # a pruning gives each leaf its best arm, which a cap may forbid
        return Choice(self._rule(best), [Level(self._rule(tree), value(tree)) for tree in trees])

    def challenge(self, comparison: Comparison) -> Choice | None:
        root = root_of(comparison.challenger)
        arms = {tree: arms_by_leaf(root, tree) for tree in self._challengers(comparison)}
        if all(comparison.margin(each, CRITICAL) <= 0 for each in arms.values()):
            return None
        arms = {without_idle_splits(tree, comparison.primary.held.features): each for tree, each in arms.items()}
        margins = {tree: comparison.margin(arms[tree], self._critical(tree, comparison.incumbent)) for tree in arms}
        best = max(margins, key=margins.__getitem__)
        if margins[best] <= 0:
            return None
        gains = {tree: comparison.gain(arms[tree])[0] for tree in arms}
        within = ([tree for tree in arms if depth_of(tree) <= depth] for depth in range(self.settings.depth + 1))
        by_depth = (max(trees or arms, key=gains.__getitem__) for trees in within)
        return Choice(self._rule(best), [Level(self._rule(tree), gains[tree]) for tree in by_depth])

    def _challengers(self, comparison: Comparison) -> list[Node]:
        return list(prunings(root_of(comparison.challenger), comparison.leaf_totals()))

    def _critical(self, tree: Node, incumbent: Rule) -> float:
        """Returns the squared t statistic that a tree needs, with a Bonferroni correction for each of its choices."""
        critical, known = CRITICAL, [split.feature for split in splits_of(root_of(incumbent))]
        for split in splits_of(tree):
            groups = len(self.features.named[split.feature].levels) + 2
            sets = math.comb(groups, min(len(split.members or ()), groups // 2))
            critical += 2 * math.log(_INDEPENDENT_CUTS if split.members is None else sets)
            if split.feature in known:  # the search did not have to find this covariate
                known.remove(split.feature)
            else:
                critical += 2 * math.log(len(self.candidates.named))
        return critical

    @property
    def needs_start(self) -> bool:
        return False

    def search_all_rows(self, objectives: Sequence[Objective]) -> list[Rule]:
        shortlisted = [each.only(self._places) for each in objectives] if self.screened else objectives
        trees = search_histograms(shortlisted, self.bins or (), self.settings.depth, self.settings.min_leaf)
        return [self._rule(renumbered(tree, self._places)) for tree in trees]

    def coarsening(self, rule: Rule, features: Floats) -> Coarsening:
        cuts = Cuts(features, self.features.categories, root_of(rule), self.settings.depth)
        return cuts.coarsened, lambda found: self._rule(cuts.restored(root_of(found)))

    @property
    def _places(self) -> Sequence[int]:
        """The places of the shortlist among the features."""
        return self.screened.shortlists[self.turn] if self.screened else range(len(self.features.named))

    def _shortlisted(self, features: Floats) -> Floats:
        return features[:, self._places] if self.screened else features

    def _rule(self, root: Node) -> Rule:
        return TreeRule(self.settings.treatment, self.arms, self.features.named, root)


def root_of(rule: Rule) -> Node:
    assert isinstance(rule, TreeRule)
    return rule._root
