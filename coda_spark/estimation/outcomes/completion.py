"""What is missing is made up for, so that every later step sees whole rows.

Like patients are weighted up for those without a treatment. Then outcomes that were censored or are missing get a
doubly robust stand-in.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar

import numpy as np
import pandas as pd

from coda_spark.arrays import Floats
from coda_spark.data.dataset import Dataset
from coda_spark.data.encoding import CURVE, SEEN, Encoding
from coda_spark.data.rows import Rows
from coda_spark.estimation.missing_treatments import weigh_for_missing_treatments
from coda_spark.estimation.model_bias import completion_bias_warnings
from coda_spark.estimation.nuisance_training import trainer_for
from coda_spark.estimation.outcomes.outcome import Outcome, Step
from coda_spark.estimation.residual_screen import ResidualScreen, is_screened
from coda_spark.nuisance.corrections.screen import Residuals
from coda_spark.nuisance.predictions import TINY
from coda_spark.schemas.settings import Settings
from coda_spark.stages import stage

_HEAVIEST = 5  # of a weight, in the screen


def complete_outcomes(
    datasets: Sequence[Dataset], outcome: Outcome, settings: Settings
) -> tuple[list[Dataset], list[str]]:
    """Return the datasets with a treatment in every row and an outcome in each of the primary's, and any warnings."""
    trainer = trainer_for(settings, datasets[0].encoding)
    primary, *sources = weigh_for_missing_treatments(datasets, trainer, settings)
    completion, encoding = outcome.complete(primary, trainer), primary.encoding
    if not completion.steps:
        return [primary, *sources], []
    warnings = list(completion.warnings)
    if outcome.unseen_rows(primary.profile) and is_screened([primary], settings.folds):
        models = _StepModels(completion.steps, completion.rows.arm_share(len(encoding.arms)))
        with stage("scoring"):
            warnings += completion_bias_warnings(ResidualScreen(models, [primary], settings.folds).screened(), encoding)
    complete = partial(_complete, encoding=encoding, steps=completion.steps)
    completed = replace(primary.amended(complete, completion.rows), words=completion.words)
    return [completed, *sources], list(dict.fromkeys(warnings))


@dataclass(frozen=True)
class _StepModels:
    """Each step's two models, as a pair whose residuals are screened."""

    caution: ClassVar[float] = 1.0
    steps: Sequence[Step]
    arm_share: Floats

    def heads(self, rows: Rows) -> Floats:
        """Rows x (residual, excess) x steps. Large weights are damped, or one row could pass for a pattern."""
        by_step = []
        for step in self.steps:
            done = step(rows)
            by_step.append(np.array([done.residual, done.excess]) * np.clip(_HEAVIEST * done.followed, 0, 1))
            rows = replace(rows, y=done.y, seen=done.seen)
        return np.transpose(by_step)

    def residuals(self, rows: Rows, side: int, heads: Floats) -> Residuals:
        by_arm = np.eye(len(self.arm_share))[rows.arm] * rows.mass[:, None] / np.maximum(self.arm_share, TINY)
        return Residuals(*(np.hstack([by_arm * each[:, None] for each in kind]) for kind in heads.transpose(1, 2, 0)))


def _complete(batch: pd.DataFrame, encoding: Encoding, steps: Sequence[Step]) -> pd.DataFrame:
    rows = encoding.rows(batch)
    for step in steps:
        done = step(rows)
        rows = replace(rows, y=done.y, seen=done.seen, curve=done.curve)
    batch = batch.assign(**{"y": rows.y, SEEN: rows.seen})
    if rows.curve is None:
        return batch
    return pd.concat([batch, pd.DataFrame(rows.curve, batch.index, copy=False).add_prefix(CURVE)], axis=1)
