"""`learn_rule`: the rule, on whichever rewards the settings ask for, and the way to search again on half-samples."""

from collections.abc import Collection, Mapping, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from coda_spark.arrays import Ints
from coda_spark.data.dataset import Dataset
from coda_spark.estimation.doubly_robust import Scorer
from coda_spark.estimation.scored_rows import Scored
from coda_spark.estimation.scored_site import ScoredSite, TrainedSite
from coda_spark.policy.blended_scores import learn_on_blended_scores
from coda_spark.policy.effect_rows import EffectRows
from coda_spark.policy.effect_search import (
    RESAMPLE_SECONDS,
    EffectSearch,
    affordable_rows,
    learn_on_effects,
    rule_without,
)
from coda_spark.policy.effects.auxiliary_models import SiteEffectModels
from coda_spark.policy.half_searches import HalfSamples, search_halves
from coda_spark.policy.learned import Learned
from coda_spark.policy.learners.base import PolicyLearner
from coda_spark.policy.rewards import to_search
from coda_spark.policy.score_search import learn_on_scores
from coda_spark.rules.rule import Rule


class LearnedRule(NamedTuple):
    final: Learned  # from all rows
    learner: PolicyLearner
    scored: Sequence[Scored]  # as the search added them up
    effects: EffectRows | None  # if the settings ask for a search on effects, or several sites at hand have the outcome
    sites: Mapping[str, Scored]  # the sources at hand that have the outcome, with their own scores as in `scored`

    def on_halves(self, *, honest: bool) -> HalfSamples:
        return search_halves(self.learner, self.scored, self.effects, self.final, honest=honest)

    def without(self, site: str) -> Rule:
        """Returns the rule, before its exceptions, that the other sites give. Some source at hand has the outcome."""
        assert self.effects is not None
        return rule_without(self.learner, self.scored[0].dataset, self.effects, self.final, site)

    def without_sources(self, names: Sequence[str]) -> Rule:
        """Returns the rule, before its exceptions, that is learned without any of these sources."""
        assert self.effects is not None
        return self._replace(effects=reduce(EffectRows.without, names[1:], self.effects)).without(names[0])

    def without_patients(self, units: Ints) -> Rule:
        """Returns the rule, before its exceptions, that is learned without these patients of the primary."""
        assert self.effects is not None
        outcome = self.effects.outcome if self.final.residualised is None else self.final.residualised
        rest = outcome[~np.isin(outcome.unit, units)]
        most_rows = affordable_rows(self.learner, self.learner.from_candidates(rest.features), RESAMPLE_SECONDS)
        search = EffectSearch(self.learner, len(outcome), self.scored[0].dataset.rows, most_rows)
        return search.rule_for(rest, self.effects.models)


def learn_rule(
    learner: PolicyLearner,
    scored: Sequence[Scored],
    datasets: Sequence[Dataset],
    scorer: Scorer,
    trusted: Collection[str],
    of_sites: SiteEffectModels,
    sites: Mapping[str, ScoredSite],
) -> LearnedRule:
    """Returns the rule from all rows.

    `scored` has the primary, and the sources whose controls may calibrate its scores. Fitted effects draw on all of
    the `datasets` and on the sites' models, and ask less evidence of the sources that are `trusted`.
    """
    costs = learner.settings.sign * learner.costs
    scored, own = to_search(scored, costs), {name: to_search([each.scored], costs)[0] for name, each in sites.items()}
    on_scores = learner.settings.rewards == "scores"
    if on_scores and not (sites or of_sites.stand_ins or datasets[0].source.mixes_sites):
        return LearnedRule(learn_on_scores(learner, scored), learner, scored, None, own)
    trained = {name: TrainedSite(each.scored.dataset, each.scorer) for name, each in sites.items()}
    effects = EffectRows.of(learner, datasets, scorer, trusted, of_sites, trained, with_controls=not on_scores)
    if on_scores:
        return LearnedRule(learn_on_blended_scores(learner, scored, effects), learner, scored, effects, own)
    return LearnedRule(learn_on_effects(learner, scored, effects), learner, scored, effects, own)
