"""The setting `never`: for an arm, plain comparisons of covariates, joined by AND, OR and NOT."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from coda_spark.data.comparisons import read_clauses, too_long
from coda_spark.data.criterion import MOST_CLAUSES, Clause
from coda_spark.data.dataset import Dataset
from coda_spark.errors import InputError, nearest
from coda_spark.rules.conditions import Condition
from coda_spark.schemas.settings import Settings


def stated_clauses(primary: Dataset, settings: Settings) -> dict[int, list[Clause]]:
    """Returns the clauses by arm. A patient who meets any of them must not get that arm."""
    arms, clauses = primary.encoding.arms, {}
    for arm, text in settings.never.items():
        if arm not in arms:
            raise InputError(
                f"The setting 'never' lists the arm {arm!r}, which the primary lacks. {nearest(arm, arms)}"
            )
        clauses[arms.index(arm)] = read_clauses(text, primary, settings, f"The setting 'never', for arm {arm!r}:")
    if sum(map(len, clauses.values())) > MOST_CLAUSES:
        raise too_long("The setting 'never':")
    if len(clauses) == len(arms) and _can_all_hold((), list(clauses.values())):
        raise InputError(
            "The setting 'never' rules out every arm for some possible patient, and a rule must give each patient one. "
            "Write its conditions so that no patient can meet them all, or leave one arm out of never."
        )
    return clauses


def _can_all_hold(so_far: Clause, arms: Sequence[Sequence[Clause]]) -> bool:
    if not all(_has_a_value([each for each in so_far if each.feature.column == one.feature.column]) for one in so_far):
        return False
    return not arms or any(_can_all_hold(so_far + clause, arms[1:]) for clause in arms[0])


def _has_a_value(conditions: Sequence[Condition]) -> bool:
    """Returns whether a value meets all these conditions on a column, trying those named, their neighbours and NaN."""
    if conditions[0].feature.kind == "text":
        levels = [level for each in conditions for level in each.feature.levels]
        held = [each.holds(each.feature.places([*levels, ""])) for each in conditions]
    else:
        named = np.array([each.value for each in conditions])
        values = np.concatenate([named, np.nextafter(named, math.inf), np.nextafter(named, -math.inf), [math.nan]])
        held = [each.holds(values) for each in conditions]
    return bool(np.all(held, axis=0).any())
