"""Each patient's effect for a frame of any kind, after the check that a rule's input gets."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from coda_spark.errors import InputError, did_you_mean
from coda_spark.frames import ACCEPTED, as_pandas, as_spark, type_named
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

        _refuse_lacking(model, on_spark.columns, options.source)
        return Effects(*with_effects(model, on_spark, arms, options))
    if (local := as_pandas(frame, model.inputs._columns)) is None:
        raise InputError(f"{options.source}: {type_named(frame)} cannot be used. Pass {ACCEPTED}.")
    _refuse_lacking(model, local.columns, options.source)
    checked = check_rows(model.inputs, local, options)
    found = np.where(checked.cause[:, None] >= 0, np.nan, model(local, *arms, options.source))
    return Effects(pd.DataFrame(found, local.index, list(COLUMNS)), checked.verdict.warnings)


def _refuse_lacking(model: EffectModel, columns: Iterable[object], source: str) -> None:
    names = set(map(str, columns))
    if lacking := [name for name in model.inputs._columns if name not in names]:
        raise InputError(
            f"{source}: there is no column {lacking[0]!r}{f' (nor {len(lacking) - 1:,} more)' * (len(lacking) > 1)}. "
            "The effects need every covariate of the fit, even one that the rule does not test. "
            + (did_you_mean(lacking[0], names - set(model.inputs._columns)) or "Add it, with gaps where it is unknown.")
        )
