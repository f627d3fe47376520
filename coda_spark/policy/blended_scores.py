"""The sources' outcomes in a search on scores: each score is drawn towards the effect that all samples show together.

If the sources are like the primary, that is about what pooling their scores would give. If they are not, it is nothing.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from coda_spark.arrays import Floats
from coda_spark.estimation.scored_rows import Scored, ScoredRows, borrowing_from
from coda_spark.policy.effect_rows import EffectRows
from coda_spark.policy.effects.borrowing import OutcomeShares, fit_with_auxiliary_models
from coda_spark.policy.effects.curves import Term, effect_of
from coda_spark.policy.learned import Learned
from coda_spark.policy.learners.base import PolicyLearner
from coda_spark.policy.rewards import net_scores
from coda_spark.policy.score_search import learn_on_scores


def learn_on_blended_scores(learner: PolicyLearner, scored: Sequence[Scored], rows: EffectRows) -> Learned:
    """Returns the rule on the blended scores. Its baseline is from the primary's as they are."""
    if not (blend := Blend.of(learner, rows.as_searched(learner), scored[0].dataset.rows)):
        return learn_on_scores(learner, scored)
    baseline = learn_on_scores(learner, borrowing_from(scored, ()), curve=False).baseline
    return replace(learn_on_scores(learner, blend.on(scored)), baseline=baseline, outcome_shares=blend.shares)


@dataclass(frozen=True)
class Blend:
    terms: Sequence[Term]  # of the effect, on the learner's features and in the outcome's own direction
    weight: float  # of the effect; the scores have the rest
    costs: Floats  # signed
    shares: dict[str, OutcomeShares]

    @staticmethod
    def of(learner: PolicyLearner, rows: EffectRows, primary_rows: float) -> Blend | None:
        """Returns the blend, or None if no source has an outcome to lend. `rows` are on the learner's features."""
        if not rows.outcome_models:
            return None
        informed = fit_with_auxiliary_models(rows.sharpened, rows.categories, rows.outcome_models)
        # A source's patients count in full unless the primary's have made it less likely that they are alike.
        worth = max(model.rows * min(2 * float(np.exp(likeness)), 1) ** 2 for model, _, likeness in informed.lent)
        weight = worth / (worth + primary_rows)
        sign, terms = learner.settings.sign, [term for each, _ in informed.terms() for term in each]
        shares = {name: OutcomeShares(*(weight * np.array(each)).tolist()) for name, each in informed.shares.items()}
        return Blend([Term(sign * by_arm, curves) for by_arm, curves in terms], weight, sign * learner.costs, shares)

    def __call__(self, rows: ScoredRows) -> ScoredRows:
        """Returns the primary's rows, whose scores are as `to_search` gives them, blended."""
        effect = effect_of(self.terms, rows.features, rows.scores.shape[1])
        fitted, scores = net_scores(replace(rows, scores=effect[:, :, None]), self.costs), rows.scores.copy(order="K")
        scores[:, :, 0] += self.weight * (fitted.scores[:, :, 0] - scores[:, :, 0])
        return replace(rows, scores=scores)

    def on(self, scored: Sequence[Scored]) -> list[Scored]:
        primary, *sources = scored
        return [replace(primary, table=primary.table.mapped(self), held=self(primary.held)), *sources]
