"""The search on fitted effects: model who responds, and take the simplest good rule."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np

from coda_spark.arrays import Floats
from coda_spark.data.dataset import Dataset
from coda_spark.estimation.scored_rows import Scored, borrowing_from
from coda_spark.policy.challenge import compare
from coda_spark.policy.effect_rows import EffectRows
from coda_spark.policy.effects.auxiliary_models import AuxiliaryEffectModel
from coda_spark.policy.effects.borrowing import InformedEffect, fit_with_auxiliary_models, with_control_variates
from coda_spark.policy.effects.outcome_models import Pool
from coda_spark.policy.effects.regression import Effect, fit_effect
from coda_spark.policy.effects.residualised import Residualised
from coda_spark.policy.learned import Learned
from coda_spark.policy.learners.base import PolicyLearner
from coda_spark.policy.like_patients import like_patients
from coda_spark.policy.rewards import FittedRewards, SearchRows
from coda_spark.policy.score_search import learn_on_scores
from coda_spark.rules.rule import Rule
from coda_spark.threads import meanwhile

_SECONDS = 1.0  # above the row limit, for each search
RESAMPLE_SECONDS = 0.1  # for each search that is one of many
_FEWEST_SEARCHED = 300  # rows
_PRICE = 0.1  # of a split, in standard errors of a mean outcome
_ANY_ODDS = 1e-9


def learn_on_effects(learner: PolicyLearner, scored: Sequence[Scored], rows: EffectRows) -> Learned:
    """Returns the rule on fitted effects, or the one on the primary's scores if that clearly wins."""
    primary, alone = scored[0].dataset, borrowing_from(scored, ())

    def on_effects() -> Learned:
        features, models = learner.from_candidates(rows.outcome.features), rows.models
        most_rows = primary.rows if primary.complete else affordable_rows(learner, features, _SECONDS)
        outcome, used = with_control_variates(rows.sharpened, rows.intermediates, models, rows.trusted, rows.categories)
        search = EffectSearch(learner, len(rows.outcome), primary.rows, most_rows)
        quieter = None if outcome is rows.outcome else outcome
        more = partial(like_patients, learner, rows.outcome, rows.outcomes) if primary.complete else None
        return replace(search.learn(rows.outcome, quieter, models, more), variance_reduced_by=sorted(used))

    incumbent = meanwhile(on_effects, worth_a_thread=not primary.complete)
    challenger, learned = learn_on_scores(learner, alone, curve=False), incumbent()
    comparisons = compare(scored[0], [learned.baseline, learned.rule], challenger.rule, learner.settings.sign)
    wins = {rule: learner.challenge(comparison) for rule, comparison in comparisons.items()}
    baseline, best = wins[learned.baseline], wins[learned.rule]
    if best:  # the scores then serve the other caps too
        curve = learned.at_other_caps and learn_on_scores(learner, alone).at_other_caps
        challenger = replace(challenger, rule=best.rule, levels=best.levels, at_other_caps=curve)
    return replace(challenger if best else learned, baseline=baseline.rule if baseline else learned.baseline)


def rule_without(learner: PolicyLearner, primary: Dataset, rows: EffectRows, final: Learned, site: str) -> Rule:
    """Returns the rule on fitted effects without one site's outcomes. The other sites stand in for a missing primary.

    It keeps the nuisance models, the exceptions and any screen of the covariates, and is not challenged.
    """
    if site != primary.name:
        outcome = (
            rows.outcome if final.residualised is None or site in final.variance_reduced_by else final.residualised
        )
        models, count = rows.without(site).models, primary.rows
    else:
        pool = Pool.of(rows.outcomes)
        outcome = pool.joined() if pool.sources else Residualised.join(list(rows.outcomes.values()))
        models, count = [], len(outcome)
    most_rows = affordable_rows(learner, learner.from_candidates(outcome.features), RESAMPLE_SECONDS)
    return EffectSearch(learner, len(outcome), count, most_rows).rule_for(outcome, models)


def affordable_rows(learner: PolicyLearner, features: Floats, seconds: float) -> int:
    """Returns how many of these rows, from the first, one search can take in that time."""
    rows = len(features)
    while rows > _FEWEST_SEARCHED and learner.seconds(features[:rows]) > seconds:
        rows = max(rows // 2, _FEWEST_SEARCHED)
    return rows


@dataclass(frozen=True)
class EffectSearch:
    learner: PolicyLearner
    held_rows: int  # of the primary, on the driver
    primary_rows: int
    most_rows: int  # that are searched

    def learn(
        self,
        alone: Residualised,
        quieter: Residualised | None,
        models: Sequence[AuxiliaryEffectModel],
        more_patients: Callable[[], Residualised | None] | None = None,
    ) -> Learned:
        """Returns the rules without the sources' help and with it. `quieter` is `alone` less any control variates."""
        learner, categories = self.learner, self.learner.candidates.categories
        effect = fit_effect(alone, categories)
        fitted = self._rewards(alone, effect, (), every_depth=True)
        unconstrained = learner.simplest(fitted)
        baseline, levels = learner.constrain_choice(unconstrained, fitted)
        learned = Learned(baseline, baseline, residualised=alone, levels=levels)

        if quieter is not None or any(model.parts or model.is_of_outcome for model in models):
            outcome = alone if quieter is None else quieter
            informed = fit_with_auxiliary_models(outcome, categories, models, like=effect)
            fitted = self._rewards(outcome, informed.effect, models, every_depth=True)
            if more_patients and informed.effect.parts and (more := more_patients()) is not None:
                fitted = fitted._replace(searched=self._with_more(fitted.searched, outcome, informed, more))
            unconstrained = learner.simplest(fitted)
            rule, levels = learner.constrain_choice(unconstrained, fitted)
            informs = informed.weights if rule._pruned()._columns or rule != baseline else {}
            learned = Learned(baseline, rule, residualised=outcome, levels=levels, informs=informs)
            learned = replace(learned, outcome_shares=informed.shares)
        others = [other.constrain_choice(unconstrained, fitted).rule for other in learner.at_other_caps()]
        return replace(learned, at_other_caps=others)

    def rule_for(self, outcome: Residualised, models: Sequence[AuxiliaryEffectModel]) -> Rule:
        """Returns the rule alone, for an outcome whose control variates are taken off already."""
        effect = fit_with_auxiliary_models(outcome, self.learner.candidates.categories, models).effect
        fitted = self._rewards(outcome, effect, models, every_depth=False)
        return self.learner.constrain_choice(self.learner.simplest(fitted), fitted).rule

    def _rewards(
        self, outcome: Residualised, effect: Effect, models: Sequence[AuxiliaryEffectModel], *, every_depth: bool
    ) -> FittedRewards:
        learner, permitted = self.learner, self.learner.eligibility.permitted(outcome.covariates)

        def first(rows: int, effect: Effect) -> SearchRows:
            mass, allowed = outcome.mass[:rows], None if permitted is None else permitted[:rows]
            rewards = (effect.values[:rows] - learner.costs) * mass[:, None]
            rewards = rewards if allowed is None else np.take_along_axis(rewards, allowed, axis=1)
            features = learner.from_candidates(outcome.features[:rows])
            return SearchRows.of_rewards(features, rewards, mass, allowed, self._min_leaf(rows, len(outcome)))

        def ranked_rows() -> SearchRows:
            """A cap must choose between patients, and then weak evidence of who gains most is better than none."""
            if effect.parts:
                return all_rows()
            weak = fit_with_auxiliary_models(outcome, learner.candidates.categories, models, effect, _ANY_ODDS)
            return first(len(outcome), weak.effect)

        all_rows = cache(lambda: first(len(outcome), effect))
        searched = first(self.most_rows, effect) if self.most_rows < len(outcome) else all_rows()
        price = _PRICE * math.sqrt(effect.noise / max(len(outcome), 1))
        return FittedRewards(searched, price, every_depth, all_rows, cache(ranked_rows))

    def _with_more(
        self, rows: SearchRows, primary: Residualised, informed: InformedEffect, more: Residualised
    ) -> SearchRows:
        """Returns the primary's rows, and as many more as can be afforded. They count for no cap and no leaf's size."""
        learner, known = self.learner, informed.effect.values
        features = np.vstack([rows.features, learner.from_candidates(more.features)])
        count = affordable_rows(learner, features, _SECONDS)
        if count <= len(primary):
            return rows
        more = more[np.arange(count - len(primary))]
        # Beyond what it is for any of the primary's patients, the effect is a guess.
        effect = informed.at(more).clip(known.min(axis=0), known.max(axis=0))
        rewards, permitted = (effect - learner.costs) * more.mass[:, None], rows.permitted
        if permitted is not None and (theirs := learner.eligibility.permitted(more.covariates)) is not None:
            rewards, permitted = np.take_along_axis(rewards, theirs, axis=1), np.vstack([permitted, theirs])
        rewards = np.vstack([rows.rewards, rewards]) * count * rows.mass.mean() / (rows.mass.sum() + more.mass.sum())
        both = SearchRows.of_rewards(
            features[:count], rewards, np.pad(rows.mass, (0, len(more))), permitted, rows.min_leaf
        )
        return replace(both, primary=np.arange(count) < len(primary))

    def _min_leaf(self, searched: int, rows: int) -> int:
        """Returns `min_leaf` for a sample, with a margin so that the leaf is large enough among all its `rows` too."""
        among_all = self.learner.settings.min_leaf * rows / self.held_rows
        expected = self.learner.settings.min_leaf * searched / self.primary_rows
        return max(math.ceil(min(among_all, expected + 3 * math.sqrt(expected) + 3)), 1)
