"""What the driver's rows show of the effects of treatment: on the outcome, and at each source on the intermediates."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from coda_spark.arrays import Bools, Floats, Ints, take_rows
from coda_spark.data.dataset import Dataset
from coda_spark.data.rows import Rows, lot_of
from coda_spark.estimation.doubly_robust import Scorer
from coda_spark.estimation.nuisance_training import trainer_for
from coda_spark.estimation.own_models import OwnModels, own_samples, own_trainer
from coda_spark.estimation.scored_site import TrainedSite
from coda_spark.nuisance.cross_fitting import Trainer
from coda_spark.nuisance.predictions import TINY
from coda_spark.policy.effects.auxiliary_models import AuxiliaryEffectModel, SiteEffectModels, fit_auxiliary_models
from coda_spark.policy.effects.borrowing import MIN_SOURCE_RATIO
from coda_spark.policy.effects.outcome_models import Group, fit_outcome_models, outcome_groups
from coda_spark.policy.effects.residualised import Residualised
from coda_spark.policy.effects.stand_in_rows import StandInRows
from coda_spark.policy.halves import cell_of
from coda_spark.policy.learners.base import PolicyLearner
from coda_spark.policy.prognosis import missed_prognosis


@dataclass(frozen=True)
class EffectRows:
    outcome: Residualised  # larger is better
    prognosis: Floats  # in its responses, that the sources' models of the outcome predict
    intermediates: Mapping[int, Residualised]  # the primary's, by place
    sources: Mapping[str, Mapping[int, Residualised]]  # for the intermediates that each has
    outcomes: Mapping[str, Residualised]  # of the sources that have it, or their stand-ins; larger is better
    groups: Sequence[Group]  # of those, to be fitted together
    trusted: Collection[str]  # the sources that the guard let through
    categories: Collection[int]  # the places of the features that hold unordered codes
    of_sites: SiteEffectModels
    site_models: Sequence[AuxiliaryEffectModel] = ()  # those of `of_sites` that go with these rows
    is_resample: bool = False  # one of many, which must be quick

    @staticmethod
    def of(
        learner: PolicyLearner,
        datasets: Sequence[Dataset],
        scorer: Scorer,
        trusted: Collection[str],
        of_sites: SiteEffectModels,
        sites: Mapping[str, TrainedSite],
        *,
        with_controls: bool = True,
    ) -> EffectRows:
        """Returns the driver's rows, on all candidate features. Unless `with_controls`, no control variates."""
        settings, encoding, sign = learner.settings, datasets[0].encoding, learner.settings.sign
        trainer = trainer_for(settings, encoding)

        def read(rows: Rows | StandInRows) -> Floats:
            return learner.candidates.of_rows(rows.x, encoding.layout.covariates)

        rows, nuisances = datasets[0].training, scorer.nuisances
        ours, x = scorer.predictions(rows), read(rows)
        centred = rows.y - nuisances.outcome_centre
        outcome = Residualised.of(x, rows.arm, centred, ours.outcome, ours.own_propensity, rows.unit, rows.weight)

        theirs, own = own_samples(datasets[1:]), scorer.own
        sources = {name: _by_intermediate(trainer, each, read(each), own.get(name)) for name, each in theirs.items()}
        is_enough = any(sources.values()) and sum(map(len, theirs.values())) >= MIN_SOURCE_RATIO * len(rows)
        is_enough |= of_sites.most_rows >= MIN_SOURCE_RATIO * len(rows)
        intermediates = {}
        if is_enough and with_controls:
            intermediates = _by_intermediate(trainer, rows, x, own.get(datasets[0].name), ours.own_propensity)
        samples = own_samples([each.dataset for each in sites.values()])
        outcomes = {name: _among_sites(name, sites, each, read(each)) for name, each in samples.items()}
        outcomes |= {name: each.residualised(read(each)) for name, each in of_sites.stand_ins.items()}
        outcomes = {name: each.times(sign) for name, each in outcomes.items()}
        prognosis = sign * missed_prognosis(datasets[0].name, outcome, rows, ours.outcome, sites)
        if of_sites.of_all or learner.eligibility.exceptions:
            outcome = replace(outcome, covariates=rows.x)
            covariates = {name: each.x for kind in (samples, of_sites.stand_ins) for name, each in kind.items()}
            outcomes = {name: replace(each, covariates=covariates[name]) for name, each in outcomes.items()}
            intermediates = {place: replace(each, covariates=rows.x) for place, each in intermediates.items()}
        outcome, categories = outcome.times(sign), learner.candidates.categories
        groups = outcome_groups(outcomes, categories)
        return EffectRows(
            outcome,
            prognosis,
            intermediates,
            sources,
            outcomes,
            groups,
            trusted,
            categories,
            of_sites,
            of_sites.of_all,
        )

    def half(self, turn: int, cells: Ints) -> EffectRows:
        """Returns the patients of every sample who are in these cells, with a half of each site's in its turn."""
        of_sites = self.of_sites.by_half or [()]
        taken: dict[int, Floats] = {}  # a sample's responses share their features, which may be large

        def kept(data: Residualised) -> Residualised:
            at = np.flatnonzero(np.isin(cell_of(lot_of(data.unit)), cells))
            if len(at) == len(data):
                return data
            if id(data.features) not in taken:
                taken[id(data.features)] = take_rows(data.features, at)
            rest = replace(data, features=data.features[:, :0])[at]
            return replace(rest, features=taken[id(data.features)])

        def each_kept(by_place: Mapping[int, Residualised]) -> dict[int, Residualised]:
            return {place: kept(data) for place, data in by_place.items()}

        sources = {name: each_kept(by_place) for name, by_place in self.sources.items()}
        outcome, intermediates = kept(self.outcome), each_kept(self.intermediates)
        outcomes = {name: kept(each) for name, each in self.outcomes.items()}
        half = replace(self, outcome=outcome, intermediates=intermediates, sources=sources, outcomes=outcomes)
        prognosis = self.prognosis[np.isin(cell_of(lot_of(self.outcome.unit)), cells)]
        return replace(half, prognosis=prognosis, is_resample=True, site_models=of_sites[turn % len(of_sites)])

    def without(self, name: str) -> EffectRows:
        """Returns all but one source. A model from sites that keep their rows goes with any site that it rests on."""
        sources = {other: each for other, each in self.sources.items() if other != name}
        outcomes = {other: each for other, each in self.outcomes.items() if other != name}
        site_models = [model for model in self.site_models if name not in model.sources]
        return replace(self, sources=sources, outcomes=outcomes, site_models=site_models, is_resample=True)

    def as_searched(self, learner: PolicyLearner) -> EffectRows:
        """Returns the outcomes alone, on just the features that scored rows hold."""

        def narrowed(data: Residualised) -> Residualised:
            return replace(data, features=learner.from_candidates(data.features))

        outcomes = {name: narrowed(each) for name, each in self.outcomes.items()}
        rows = replace(self, outcome=narrowed(self.outcome), outcomes=outcomes, intermediates={}, sources={})
        return replace(rows, categories=learner.features.categories)

    @cached_property
    def sharpened(self) -> Residualised:
        """The primary's outcome less that prognosis."""
        return self.outcome.less(self.prognosis) if self.prognosis.any() else self.outcome

    @property
    def models(self) -> list[AuxiliaryEffectModel]:
        return [*self.intermediate_models, *self.outcome_models]

    @cached_property
    def intermediate_models(self) -> list[AuxiliaryEffectModel]:
        return _sharing_the_prior(fit_auxiliary_models(self.sources, self.categories), self.site_models)

    @cached_property
    def outcome_models(self) -> list[AuxiliaryEffectModel]:
        return fit_outcome_models(self.outcomes, self.groups, self.categories, steady=not self.is_resample)


def _sharing_the_prior(*kinds: Sequence[AuxiliaryEffectModel]) -> list[AuxiliaryEffectModel]:
    """Returns the models of the sources at hand and of the sites, which share the prior equally."""
    return [model._replace(share=model.share / sum(map(bool, kinds))) for kind in kinds for model in kind]


def _among_sites(name: str, sites: Mapping[str, TrainedSite], rows: Rows, features: Floats) -> Residualised:
    """Returns a source's residualised outcome, less the prognosis that the others know of."""
    own, data = sites[name].scorer.predictions(rows).trained_outcome, outcome_at(sites[name], rows, features)
    return data.less(missed_prognosis(name, data, rows, own, sites))


def outcome_at(site: TrainedSite, rows: Rows, features: Floats, among: Bools | bool = True) -> Residualised:
    """Returns a source's outcome, residualised by its own models, among the patients of the arms that show it."""
    theirs, shown = site.scorer.predictions(rows), np.array(site.dataset.outcome_arms) & among
    centred = np.where(shown[rows.arm], rows.y - site.scorer.nuisances.outcome_centre, np.nan)
    propensity = np.maximum(theirs.own_propensity, TINY) * shown
    return Residualised.of(
        features, rows.arm, centred, theirs.outcome, propensity, rows.unit, rows.mass / rows.mass.mean()
    )


def _by_intermediate(
    trainer: Trainer, rows: Rows, features: Floats, own: OwnModels | None, propensity: Floats | None = None
) -> dict[int, Residualised]:
    """Returns each usable intermediate, residualised by the sample's own models of it and of the treatment."""
    if not (own := own or OwnModels.of(trainer, rows)).models:
        return {}
    propensity = own_trainer(trainer).source_propensity(rows)(rows) if propensity is None else propensity
    centred = {place: rows.m[:, place] - centre for place, centre in own.centres.items()}
    return {
        place: Residualised.of(features, rows.arm, centred[place], model(rows), propensity, rows.unit, rows.weight)
        for place, model in own.models.items()
    }
