"""Each patient's effect for a frame of any kind, after the check that a rule's input gets."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from coda_spark.errors import InputError
from coda_spark.frames import ACCEPTED, as_pandas, as_spark
from coda_spark.results.advice.frames import check_rows
from coda_spark.results.advice.verdict import AdviceOptions
from coda_spark.results.effects.model import COLUMNS, EffectModel


class Effects(NamedTuple):
    frame: Any  # a pandas frame of `COLUMNS` alone, or the Spark frame with them added
    warnings: list[str]


def effects_for(
    model: EffectModel, frame: Any, arms: tuple[int, int], *, force: bool, remedy: str = "pass force=True"
) -> Effects:
    """Return the effect of the first of `arms` against the second. A row that fails the check gets no number."""
    options = AdviceOptions("input", False, False, force, remedy, gives="estimate")
    if (on_spark := as_spark(frame)) is not None:
        from coda_spark.results.effects.spark_frames import with_effects

        return Effects(*with_effects(model, on_spark, arms, options))
    if (local := as_pandas(frame, model.inputs._columns)) is None:
        raise InputError(f"{options.source}: a {type(frame).__name__} cannot be used. Pass {ACCEPTED}.")
    checked = check_rows(model.inputs, local, options)
    found = np.where(checked.cause[:, None] >= 0, np.nan, model(local, *arms, options.source))
    return Effects(pd.DataFrame(found, local.index, list(COLUMNS)), checked.verdict.warnings)
