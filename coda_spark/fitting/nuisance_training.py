"""The nuisance models, trained on the driver."""

from collections.abc import Mapping, Sequence

from coda_spark.data.samples import Sample
from coda_spark.data.survey import Survey
from coda_spark.inference.doubly_robust import Scorer
from coda_spark.inference.lending import Lending


def lendings(samples: Sequence[Sample], arms: int) -> list[Lending]:
    primary = samples[0]
    return [
        Lending.of(each.name, (primary.rows, each.rows), (primary.training, each.training), arms)
        for each in samples[1:]
    ]


def train(found: Survey, samples: Sequence[Sample], lent: Sequence[Lending]) -> tuple[list[Sample], Scorer]:
    """The samples to score, which are the primary and each source that has something to lend, and their scorer."""
    settings = found.settings
    trainer = found.trainer(settings.folds)
    lenders = [(lending, each) for lending, each in zip(lent, samples[1:], strict=True) if lending.lends.any()]
    nuisances = trainer.fit(samples[0].training, [(lending, each.training) for lending, each in lenders])
    scorer = Scorer(nuisances, settings.method, trainer.paper, isinstance(settings.learners.propensity, Mapping))
    return [samples[0], *(each for _, each in lenders)], scorer
