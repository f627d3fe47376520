"""A sample's models of its intermediates, from its own rows alone. Another sample's levels cannot disturb them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from coda_spark.arrays import Bools, Floats
from coda_spark.data.dataset import Dataset
from coda_spark.data.limits import MIN_PATIENTS
from coda_spark.data.rows import Rows
from coda_spark.data.sampling import shares
from coda_spark.data.shared_intermediates import IntermediateCoverage
from coda_spark.nuisance.cross_fitting import Model, Trainer

_SOURCE_ROWS = 30_000  # in all: more would add little to what the primary must still weigh
_FOLDS = 2


def own_trainer(trainer: Trainer) -> Trainer:
    return replace(trainer, folds=min(_FOLDS, trainer.folds))


def own_samples(sources: Sequence[Dataset]) -> dict[str, Rows]:
    """Return the rows that each source's own models are fitted to. Training rows are in the order of their hashes."""
    quotas = shares(_SOURCE_ROWS, [len(each.training) for each in sources])
    return {each.name: each.training[:quota] for each, quota in zip(sources, quotas, strict=True)}


@dataclass(frozen=True)
class OwnModels:
    """E(M | X, A) less a centre, for each intermediate that varies and that two arms have enough of."""

    models: dict[int, Model]  # by the intermediate's place
    centres: dict[int, float]
    enough: Bools  # arms x intermediates, as in `IntermediateCoverage`
    observed: Floats  # likewise

    @staticmethod
    def of(trainer: Trainer, rows: Rows) -> OwnModels:
        arms = len(trainer.arms)
        usable = [
            place
            for place, m in enumerate(rows.m.T)
            if sum(rows.patients((rows.arm == arm) & ~np.isnan(m)) >= MIN_PATIENTS for arm in range(arms)) > 1
            and np.nanmax(m) > np.nanmin(m)
        ]
        coverage, rows = IntermediateCoverage.of(len(rows), rows, arms), replace(rows, m=rows.m[:, usable])
        centres = np.nanmean(rows.m, axis=0) if usable else np.zeros(0)
        models = own_trainer(trainer).intermediates(rows, centres)
        enough = coverage.enough & np.isin(np.arange(coverage.enough.shape[1]), usable)
        centre_of = dict(zip(usable, centres.tolist(), strict=True))
        return OwnModels(dict(zip(usable, models, strict=True)), centre_of, enough, coverage.observed)

    def scores(self, rows: Rows, weights: Floats) -> Floats:
        """Return the doubly robust scores, as rows x arms x intermediates. `weights` are inverse propensities."""
        scores = np.zeros((len(rows), *self.enough.shape), order="F")
        weights = weights * (rows.arm[:, None] == np.arange(len(self.enough)))
        for place, model in self.models.items():
            fitted = model(rows)
            residual = np.nan_to_num(rows.m[:, [place]] - self.centres[place] - fitted)
            scores[:, :, place] = fitted + weights * residual / self.observed[:, place]
        return scores
