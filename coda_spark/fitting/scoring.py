"""Nuisance models on the driver, then every row's scores and controls on the executors."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from coda_spark.arrays import Floats
from coda_spark.data.encoding import GROUP, Encoding
from coda_spark.data.study import Sample, Survey
from coda_spark.engine.table import KEY, Table
from coda_spark.inference.lending import Lending
from coda_spark.inference.nuisance import SourceModels, Trainer
from coda_spark.inference.scores import Scorer


@dataclass(frozen=True)
class ScoreColumns:
    """How a scored table holds, for each arm, the score v and then the controls z."""

    arms: int
    controls: int

    @property
    def names(self) -> list[str]:
        return [f"s{place}" for place in range(self.arms * (1 + self.controls))]

    def read(self, batch: pd.DataFrame) -> Floats:
        """Rows x arms x (1 + controls)."""
        return batch[self.names].to_numpy(float).reshape(len(batch), self.arms, 1 + self.controls)


@dataclass(frozen=True)
class Scored:
    sample: Sample
    table: Table
    columns: ScoreColumns
    block: slice  # its controls among those of all sources


def lendings(samples: Sequence[Sample], arms: int) -> list[Lending]:
    primary = samples[0]
    return [
        Lending.of(each.name, (primary.rows, each.rows), (primary.training, each.training), arms)
        for each in samples[1:]
    ]


def score(found: Survey, samples: Sequence[Sample], cleanup: ExitStack) -> tuple[list[Scored], float]:
    """The primary and each source that has something to lend; and the centre that was taken off the outcome."""
    settings, encoding = found.settings, found.encoding
    arms, paper = len(encoding.arms), settings.preset == "paper"
    lenders = [
        (lent, each) for lent, each in zip(lendings(samples, arms), samples[1:], strict=True) if lent.lends.any()
    ]
    is_text = [inner in encoding.levels for inner in encoding.layout.covariates]
    trainer = Trainer(settings.learners, is_text, encoding.arms, settings.method, paper, settings.folds, settings.seed)
    with _one_thread():
        nuisances = trainer.fit(samples[0].training, [(lent, each.training) for lent, each in lenders])
    scorer = Scorer(nuisances, settings.method, paper, isinstance(settings.learners.propensity, Mapping))

    def scored(sample: Sample, source: SourceModels | None, block: slice) -> Scored:
        columns = ScoreColumns(arms, block.stop - block.start)
        kept = [name for name in (*encoding.layout.covariates, "a", "y", KEY, GROUP) if name in sample.table.columns]
        compute = partial(_score_batch, encoding=encoding, scorer=scorer, source=source, columns=columns, kept=kept)
        table = sample.table.derive(compute, [*kept, "extreme", *columns.names])
        cleanup.callback(table.release)
        return Scored(sample, table, columns, block)

    tables = [scored(samples[0], None, slice(0, scorer.width * len(lenders)))]
    for place, ((_, sample), source) in enumerate(zip(lenders, nuisances.sources, strict=True)):
        tables.append(scored(sample, source, slice(scorer.width * place, scorer.width * (place + 1))))
    return tables, nuisances.outcome_centre


def _one_thread() -> AbstractContextManager[object]:
    """The fits are small and many. Idle BLAS and OpenMP threads spin against each other and slow them severalfold."""
    import sklearn  # noqa: F401  (loads OpenMP, which can be limited only once it is loaded)
    from threadpoolctl import threadpool_limits

    return threadpool_limits(1)


def _score_batch(
    batch: pd.DataFrame,
    encoding: Encoding,
    scorer: Scorer,
    source: SourceModels | None,
    columns: ScoreColumns,
    kept: Sequence[str],
) -> pd.DataFrame:
    scores = scorer(encoding.rows(batch), source)
    flat = np.concatenate([scores.outcome[:, :, None], scores.controls], axis=2).reshape(len(batch), -1)
    passed = {name: batch[name].to_numpy() for name in kept}
    return pd.DataFrame(
        {**passed, "extreme": scores.extreme.astype(float), **dict(zip(columns.names, flat.T, strict=True))}
    )
