"""The screen of a wide fit: which features the rule may test. The first few half-samples each have their own."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import chain, islice, starmap

import numpy as np

from coda_spark.data.dataset import Dataset
from coda_spark.estimation.doubly_robust import Scorer
from coda_spark.estimation.scored_site import TrainedSite
from coda_spark.policy.effect_rows import EffectRows
from coda_spark.policy.effects.auxiliary_models import SiteEffectModels, pooling_groups
from coda_spark.policy.effects.outcome_models import Pool
from coda_spark.policy.effects.residualised import Residualised
from coda_spark.policy.effects.screening import modifier_strengths
from coda_spark.policy.halves import THOROUGH, halves_of
from coda_spark.policy.learners.base import PolicyLearner, Shortlists
from coda_spark.stages import stage


def screen_covariates(
    learner: PolicyLearner,
    datasets: Sequence[Dataset],
    scorer: Scorer,
    of_sites: SiteEffectModels,
    sites: Mapping[str, TrainedSite],
) -> PolicyLearner:
    """Returns the learner with fewer features, if it has too many. Scored rows then hold only those that it keeps."""

    def screen(count: int) -> Shortlists:
        informing = datasets if learner.settings.rewards == "effects" else datasets[:1]
        with stage("screening"):
            rows = EffectRows.of(learner, informing, scorer, (), of_sites, sites, with_controls=False)
            halves = enumerate(islice(halves_of(learner.settings.seed), THOROUGH * learner.settings.honest))
            samples = chain([rows], starmap(rows.half, halves))
            return [_kept(each, learner.features.categories, count) for each in samples]

    return learner.after_screen(screen, datasets)


def _kept(rows: EffectRows, categories: Collection[int], count: int) -> list[int]:
    """Returns `count` features: half are the outcome's strongest, and the rest the strongest there or at any source."""
    ours = modifier_strengths(rows.sharpened, categories, count // 3)
    anywhere = np.max([ours, *(modifier_strengths(each, categories, count // 3) for each in _at_sources(rows))], axis=0)
    anywhere[np.argsort(-ours, kind="stable")[: count // 2]] = np.inf
    return sorted(np.argsort(-anywhere, kind="stable")[:count].tolist())


def _at_sources(rows: EffectRows) -> Iterator[Residualised]:
    """Yields the sources' rows for each response. For a site, its model's predictions on the primary stand in."""
    pool = Pool.of(rows.outcomes)
    yield from (like.joined() for group in rows.groups if (like := pool.only(group)).sources)
    for place in sorted({place for by_place in rows.sources.values() for place in by_place}):
        data = {name: each[place] for name, each in rows.sources.items() if place in each}
        data = {name: each for name, each in data.items() if each.response.any()}
        for names, _ in pooling_groups({name: len(each) for name, each in data.items()}):
            yield Residualised.join([data[name].standardised() for name in names])
    for model in rows.site_models:
        if model.parts:
            effect = np.sum(model.predict_parts(rows.outcome), axis=0)
            yield replace(rows.outcome, response=rows.outcome.explained(effect))
