"""The learner of a linear rule."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from coda_spark.arrays import Floats
from coda_spark.data.dataset import Dataset
from coda_spark.errors import InputError
from coda_spark.policy.challenge import CRITICAL, Comparison
from coda_spark.policy.learned import Choice
from coda_spark.policy.learners.base import PolicyLearner
from coda_spark.policy.linear.refinement import refine_lines
from coda_spark.policy.rewards import FittedRewards, Objective, SearchRows
from coda_spark.rules.basis import Term, choose_terms, far_out, term_values
from coda_spark.rules.linear import MAX_COEFFICIENTS, LinearRule
from coda_spark.rules.rule import Rule

_SECONDS = 1e-6  # for one row and one coefficient, over all of a search's candidates
_CRITICAL_PER_COEFFICIENT = 3.0
_OUTNUMBERS = 4  # times the driver's rows: from there a line on all scores is less noisy than one on fitted effects


@dataclass(frozen=True)
class LinearLearner(PolicyLearner):
    terms: tuple[Term, ...] = ()

    def prepared(self, datasets: Sequence[Dataset]) -> Self:
        learner = super().prepared(datasets)
        terms = choose_terms(self.settings.basis, learner.features.named, learner.features.of_training(datasets[0]))
        if (count := len(terms) * (len(self.arms) - 1)) > MAX_COEFFICIENTS:
            raise InputError(
                f"A linear rule with the basis {self.settings.basis!r} would have {count:,} coefficients, and the "
                f"limit is {MAX_COEFFICIENTS}. Choose a smaller basis, or list fewer columns in rule_covariates."
            )
        return replace(learner, terms=terms)

    def search(self, rows: SearchRows, incumbent: Rule | None = None) -> Rule:
        from coda_spark.policy.linear.evolution import search_linear  # SciPy's optimisers are slow to import

        earlier = np.array(incumbent._coefficients) if isinstance(incumbent, LinearRule) else None
        terms = np.column_stack([term_values(term, self.features.named, rows.features) for term in self.terms])
        outlying = np.any([far_out(column, column[rows.primary]) for column in rows.features.T], axis=0)
        usual = ~outlying if (rows.primary & ~outlying).any() else None
        return self._rule(self.terms, search_linear(terms, rows.loss, rows.primary, earlier, self.settings.seed, usual))

    def simplest(self, fitted: FittedRewards) -> Choice:
        rows = fitted.searched
        one_arm = self._rule(((),), np.eye(len(self.arms))[1:, [rows.best_arm]])
        to_beat = rows.value(one_arm._arm(rows.features)) + fitted.price
        rule = self.search(rows) if rows.best_value > to_beat else one_arm
        return Choice(rule if rows.value(rule._arm(rows.features)) > to_beat else one_arm)

    def challenge(self, comparison: Comparison) -> Choice | None:
        critical = CRITICAL + _CRITICAL_PER_COEFFICIENT * len(self.terms) * (len(self.arms) - 1)
        primary, challenger = comparison.primary, comparison.challenger
        outnumbers = self.estimator.refines_linear_rules and primary.dataset.rows >= _OUTNUMBERS * len(primary.held)
        if outnumbers and comparison.incumbent._pruned()._columns:  # whether to personalise is settled already
            critical = 0
        return Choice(challenger) if comparison.margin(challenger._leaf_arms(), critical) > 0 else None

    def seconds(self, features: Floats) -> float:
        return _SECONDS * len(features) * (len(self.terms) + 10) * (len(self.arms) - 1)

    def search_all_rows(self, objectives: Sequence[Objective]) -> list[Rule]:
        return refine_lines(objectives) if self.estimator.refines_linear_rules else super().search_all_rows(objectives)

    def _rule(self, terms: tuple[Term, ...], coefficients: Floats) -> Rule:
        by_arm = tuple(map(tuple, coefficients.tolist()))
        return LinearRule(self.settings.treatment, self.arms, self.features.named, terms, by_arm)
