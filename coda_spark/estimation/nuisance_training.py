"""The nuisance models, trained on the driver."""

from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import replace

import numpy as np

from coda_spark.arrays import Bools, Floats
from coda_spark.data.dataset import Dataset
from coda_spark.data.eligibility import Eligibility
from coda_spark.data.encoding import Encoding
from coda_spark.data.limits import MIN_PATIENTS
from coda_spark.data.rows import Rows
from coda_spark.data.shared_intermediates import SharedIntermediates
from coda_spark.estimation.doubly_robust import Scorer
from coda_spark.estimation.estimators import estimator_of
from coda_spark.estimation.own_models import OwnModels, own_samples
from coda_spark.nuisance.cross_fitting import Model, SourceModels, Trainer
from coda_spark.nuisance.predictions import TINY
from coda_spark.schemas.settings import Settings
from coda_spark.stages import stage
from coda_spark.threads import one_native_thread

_SELDOM = 0.02  # of a group: if more got the arm, the user's contraindication was not the doctors'


def trainer_for(settings: Settings, encoding: Encoding) -> Trainer:
    """Return the trainer of nuisance models on rows in this encoding."""
    estimator = estimator_of(settings)
    return Trainer(
        settings.learners,
        {encoding.layout.names[inner]: encoding.levels.get(inner) for inner in encoding.layout.covariates},
        encoding.arms,
        settings.folds,
        settings.seed,
        estimator.pools_rare_levels,
        estimator.pools_propensity,
        estimator.assumes_like_covariates,
        {} if settings.site is None else {settings.site: encoding.sites},
    )


def shared_intermediates(datasets: Sequence[Dataset]) -> list[SharedIntermediates]:
    """Return, for each source after the primary, the intermediates that the two have enough rows of."""
    return [_shared_with(datasets[0], source) for source in datasets[1:]]


def _shared_with(primary: Dataset, source: Dataset) -> SharedIntermediates:
    arms = len(primary.encoding.arms)
    shared = SharedIntermediates.of(source.name, (primary.rows, source.rows), (primary.training, source.training), arms)
    # The controls have mean zero only if the intermediates agree given all of the covariates.
    if source.lacks_covariates:
        return replace(shared, lends=np.zeros_like(shared.lends))
    return shared


def one_thread_for_learners(settings: Settings) -> AbstractContextManager[object]:
    """Return `one_native_thread`, with scikit-learn loaded if it will be used: only a loaded OpenMP can be limited."""
    if any(learner != "auto" for learner in vars(settings.learners).values()):
        import sklearn  # noqa: F401
    return one_native_thread()


@stage("training")
def train(
    datasets: Sequence[Dataset],
    eligibility: Eligibility,
    settings: Settings,
    fitted_elsewhere: Sequence[SourceModels] = (),
) -> tuple[list[Dataset], Scorer]:
    """Return the datasets to score, which are the primary and each source with something to lend, and the scorer."""
    trainer, lent = trainer_for(settings, eligibility.encoding), shared_intermediates(datasets)
    lenders = [(shared, each) for shared, each in zip(lent, datasets[1:], strict=True) if shared.lends.any()]
    nuisances = trainer.fit(datasets[0].training, [(shared, each.training) for shared, each in lenders])
    propensity = _within_exceptions(eligibility, trainer, datasets[0].training, nuisances.propensity)
    nuisances = replace(nuisances, propensity=propensity, sources=(*nuisances.sources, *fitted_elsewhere))
    estimator, samples = estimator_of(settings), own_samples(datasets[1:])
    # A source that has the outcome lends its contrasts through that.
    early = {each.name: samples[each.name] for _, each in lenders if estimator.shares_effects and not each.has_outcome}
    if early or (fitted_elsewhere and estimator.shares_effects):
        early[datasets[0].name] = datasets[0].training
    own = {name: OwnModels.of(trainer, rows) for name, rows in early.items()}
    scorer = Scorer(nuisances, estimator, settings.learners.fixed_propensity is not None, own)
    return [datasets[0], *(each for _, each in lenders)], scorer


def _within_exceptions(eligibility: Eligibility, trainer: Trainer, rows: Rows, of_all: Model) -> Model:
    """Return a propensity model that is zero where an arm is ruled out. `of_all` was trained on all `rows`.

    A smooth model would spread that zero over nearby patients, whose weights would then be far too large. So those
    who could get every arm have a model of their own.
    """
    if not eligibility.exceptions or trainer.learners.knows_propensity:
        return of_all
    arms = np.arange(len(trainer.arms))
    barred = np.array([each.arm for each in eligibility.exceptions.contraindications])
    members = eligibility.members(rows.x)
    was_kept = (members & (rows.arm[:, None] == barred)).sum(axis=0) <= _SELDOM * members.sum(axis=0)
    closes = (barred[:, None] == arms) & (was_kept & members.any(axis=0))[:, None]

    def closed(some: Rows) -> Bools:
        return eligibility.members(some.x) @ closes

    free = rows[np.flatnonzero(~closed(rows).any(axis=1))]
    has_own_model = len(free) < len(rows) and all(free.patients(free.arm == arm) >= MIN_PATIENTS for arm in arms)
    of_free = trainer.propensity(free) if has_own_model else of_all

    def propensity(new: Rows) -> Floats:
        chances, is_closed = of_free(new), closed(new)
        if len(at := np.flatnonzero(is_closed.any(axis=1))):
            left = np.where(is_closed[at], 0, of_all(new[at])) + TINY
            chances[at] = left / left.sum(axis=1, keepdims=True)
        return chances

    return propensity
