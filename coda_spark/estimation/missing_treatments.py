"""Rows without a treatment cannot be scored, so like patients who have one are weighted up to stand in for them.

The weight is 1 / P(treatment recorded | covariates), which is right even if one arm is left blank more often. If the
outcome decides instead, the chance must be given that and the intermediates too. The data cannot tell these apart, so
where it matters the user must say. A row may lack what came later too, so that chance is modelled in waves.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from coda_spark.arrays import Floats
from coda_spark.data.dataset import Dataset
from coda_spark.data.encoding import Encoding
from coda_spark.data.rows import Rows
from coda_spark.data.source import PRIMARY
from coda_spark.data.source_outcomes import offering_to_withhold
from coda_spark.errors import InputError
from coda_spark.estimation.outcomes.drop_out import Wave, depends_on, waves
from coda_spark.estimation.outcomes.weight_calibration import is_often_unlikely
from coda_spark.nuisance.cross_fitting import Model, Trainer
from coda_spark.nuisance.predictions import CLIP
from coda_spark.schemas.settings import Settings
from coda_spark.stages import stage


def weigh_for_missing_treatments(
    datasets: Sequence[Dataset], trainer: Trainer, settings: Settings
) -> Sequence[Dataset]:
    """Return the datasets with these weights. If one needs them all get some, as joint models need them in both."""
    models = [_RecordingModel.of(dataset, replace(trainer, arms=[""]), settings) for dataset in datasets]
    if not any(models):
        return datasets
    weighted = []
    for dataset, recorded in zip(datasets, models, strict=True):
        rows, weights = dataset.training, recorded or _RecordingModel([], [], 1.0)
        mean = float(f"{weights(rows).mean() / rows.mass.mean():.5g}")
        weigh = partial(_weigh, encoding=dataset.encoding, weights=weights, mean=mean)
        weighted.append(dataset.amended(weigh, replace(rows, weight=weights(rows) / mean)))
    return weighted


@dataclass(frozen=True)
class _RecordingModel:
    """The chance that a row's treatment is recorded. Calling it gives each row's new sampling weight."""

    later: list[int]  # the places, among a row's intermediates, outcome and event, of those that the chance is given
    models: list[tuple[Wave, Model]]  # of going on past each wave
    share: float  # of rows that have a treatment

    @staticmethod
    def of(dataset: Dataset, trainer: Trainer, settings: Settings) -> _RecordingModel | None:
        if dataset.untreated is None:
            return None
        treated = dataset.training[: max(1, settings.row_limit * dataset.rows // dataset.profile.missing_treatment)]
        later = np.flatnonzero(~np.isnan(_later(treated)).all(axis=0)).tolist()
        names = [*dataset.encoding.intermediates, *dataset.encoding.layout.outcome.columns.values()]
        both = Rows.join([treated, dataset.untreated])
        if settings.missing_treatment is None:
            with offering_to_withhold(dataset.source, dataset.encoding.layout):
                _refuse_doubt(dataset, trainer, both, len(treated), {place: names[place] for place in later})
        later = later if settings.missing_treatment == "by_outcome" else []
        rows = _as_drop_out(both, later)
        rows.y[len(treated) :] = np.nan
        went_on, models = ~np.isnan(rows.y), []
        with stage("training"):
            for wave in waves(rows):
                stayed, knowing = wave.stayed(rows), trainer.knowing([names[later[place]] for place in wave.known])
                models.append((wave, knowing.means("censoring", wave.covariates(rows[stayed]), 1.0 * went_on[stayed])))
                went_on = stayed
        recorded = _RecordingModel(later, models, len(treated) / len(rows))
        if dataset.name == PRIMARY and is_often_unlikely(recorded.chance(rows) / recorded.share, rows.mass):
            raise InputError(
                f"{PRIMARY}, column {settings.treatment!r}: it is missing in {dataset.profile.missing_treatment:,} "
                "rows, and for some kinds of patient it is hardly ever recorded, so nobody can stand in for them. "
                'Set missing_outcome = "drop" to get results for the patients who have it.'
            )
        return recorded

    def chance(self, seen: Rows) -> Floats:
        chance = np.ones(len(seen))
        for wave, model in self.models:
            chance *= np.where(wave.stayed(seen), model(wave.covariates(seen))[:, 0].clip(0, 1), 1)
        return chance

    def __call__(self, rows: Rows) -> Floats:
        return rows.mass / np.maximum(self.chance(_as_drop_out(rows, self.later)), CLIP * self.share)


def _refuse_doubt(dataset: Dataset, trainer: Trainer, both: Rows, treated: int, names: Mapping[int, str]) -> None:
    """Refuse to guess if a missing treatment goes with a later column, whose `names` are by place.

    The first `treated` rows of `both` are those that have a treatment.
    """
    treatment, later, lacks = dataset.encoding.layout.names["a"], _later(both), np.arange(len(both)) >= treated
    rows = _as_drop_out(both, [])
    roles = [*["intermediates"] * both.m.shape[1], "outcome", "censoring"]
    for place, name in names.items():
        with stage("training"):
            if not depends_on(trainer, rows, lacks, later[:, place], roles[place], len(names)):
                continue
        raise InputError(
            f"{dataset.name}, column {treatment!r}: it is missing in {dataset.profile.missing_treatment:,} "
            f"rows, which differ in {name!r} from like patients. The data cannot tell why, and the result depends on "
            'it. Set missing_treatment = "by_arm" if some arm, such as no treatment, is left blank more often, or '
            '"by_outcome" if how patients fared decides whether it was recorded.'
        )


def _as_drop_out(rows: Rows, later: list[int]) -> Rows:
    """Return the rows as the drop-out models take them: in one arm, with the `later` columns as intermediates."""
    return Rows(rows.x, np.zeros_like(rows.arm), _later(rows)[:, later], np.ones(len(rows)), rows.unit, site=rows.site)


def _later(rows: Rows) -> Floats:
    return np.column_stack([rows.m, rows.y, *([] if rows.event is None else [rows.event])])


def _weigh(batch: pd.DataFrame, encoding: Encoding, weights: _RecordingModel, mean: float) -> pd.DataFrame:
    return batch.assign(w=weights(encoding.rows(batch)) / mean)
