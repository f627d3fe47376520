"""Nuisance models on the driver, then every row's scores and controls on the executors."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial

import pandas as pd

from coda_spark.arrays import Ints
from coda_spark.data.encoding import GROUP, Encoding
from coda_spark.data.study import Sample, Survey
from coda_spark.engine.table import KEY, Table
from coda_spark.fitting.columns import ScoreColumns
from coda_spark.inference.lending import Lending
from coda_spark.inference.nuisance import SourceModels, Trainer
from coda_spark.inference.scores import Scorer


@dataclass(frozen=True)
class Scored:
    sample: Sample
    table: Table
    columns: ScoreColumns


def units_of(batch: pd.DataFrame, clustered: bool) -> Ints | None:
    return batch[KEY].to_numpy() if clustered else None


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


def score(
    found: Survey, samples: Sequence[Sample], lent: Sequence[Lending], cleanup: ExitStack
) -> tuple[list[Scored], Scorer]:
    """The primary, and each source that has something to lend."""
    settings, encoding, trainer = found.settings, found.encoding, trainer_for(found, found.settings.folds)
    lenders = [(lending, each) for lending, each in zip(lent, samples[1:], strict=True) if lending.lends.any()]
    nuisances = trainer.fit(samples[0].training, [(lending, each.training) for lending, each in lenders])
    scorer = Scorer(nuisances, settings.method, trainer.paper, isinstance(settings.learners.propensity, Mapping))
    every = ScoreColumns(len(encoding.arms), len(encoding.layout.intermediates), scorer.width, ())

    def scored(sample: Sample, source: SourceModels | None, columns: ScoreColumns) -> Scored:
        kept = [name for name in (*encoding.layout.covariates, "a", "y", KEY, GROUP) if name in sample.table.columns]
        compute = partial(_score_batch, encoding=encoding, scorer=scorer, source=source, columns=columns, kept=kept)
        table = sample.table.derive(compute, [*kept, *columns.names])
        cleanup.callback(table.release)
        return Scored(sample, table, columns)

    tables = [scored(samples[0], None, every.only(range(len(lenders))))]
    for place, ((_, sample), source) in enumerate(zip(lenders, nuisances.sources, strict=True)):
        tables.append(scored(sample, source, every.only([place])))
    return tables, scorer


def borrowing_from(scored: Sequence[Scored], names: Collection[str]) -> list[Scored]:
    """As if no other source had been given."""
    primary, kept = scored[0], [each for each in scored[1:] if each.sample.name in names]
    return [replace(primary, columns=primary.columns.only([each.columns.sources[0] for each in kept])), *kept]


def _score_batch(
    batch: pd.DataFrame,
    encoding: Encoding,
    scorer: Scorer,
    source: SourceModels | None,
    columns: ScoreColumns,
    kept: Sequence[str],
) -> pd.DataFrame:
    rows = encoding.rows(batch)
    return pd.DataFrame({name: batch[name].to_numpy() for name in kept} | columns.write(scorer(rows, source), rows.lot))
