"""The nuisance models, trained on the driver."""

from collections.abc import Mapping, Sequence

from coda_spark.data.study import Sample, Survey
from coda_spark.inference.lending import Lending
from coda_spark.inference.nuisance import Trainer
from coda_spark.inference.scores import Scorer


def lendings(samples: Sequence[Sample], arms: int) -> list[Lending]:
    primary = samples[0]
    return [
        Lending.of(each.name, (primary.rows, each.rows), (primary.training, each.training), arms)
        for each in samples[1:]
    ]


def trainer_for(found: Survey, folds: int) -> Trainer:
    settings, encoding = found.settings, found.encoding
    return Trainer(
        settings.learners, encoding.is_text, encoding.arms, settings.method, settings.paper, folds, settings.seed
    )


def train(found: Survey, samples: Sequence[Sample], lent: Sequence[Lending]) -> tuple[list[Sample], Scorer]:
    """The samples to score, which are the primary and each source that has something to lend, and their scorer."""
    settings, trainer = found.settings, trainer_for(found, found.settings.folds)
    lenders = [(lending, each) for lending, each in zip(lent, samples[1:], strict=True) if lending.lends.any()]
    nuisances = trainer.fit(samples[0].training, [(lending, each.training) for lending, each in lenders])
    scorer = Scorer(nuisances, settings.method, trainer.paper, isinstance(settings.learners.propensity, Mapping))
    return [samples[0], *(each for _, each in lenders)], scorer
