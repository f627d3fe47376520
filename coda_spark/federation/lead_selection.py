"""How the lead chose its own patients, as far as sites may be told. It describes the primary, and binds no site.

A `where` is local as often as not: it picks a hospital, or leaves a patient out. So only what is about the covariates,
and about many patients, is sent.
"""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import sqlglot
from sqlglot import exp

from coda_spark.arrays import Bools
from coda_spark.data.comparisons import read_clauses
from coda_spark.data.criterion import Criterion
from coda_spark.data.dataset import Dataset
from coda_spark.data.rows import one_row_each
from coda_spark.errors import InputError
from coda_spark.federation.study import Study
from coda_spark.rules.conditions import Condition
from coda_spark.schemas.settings import Settings

_PLACE = re.compile(r"(?<![a-z])(site|hospital|hosp|cent(re|er)|clinic|country|region)(id|name|code)?(?![a-z])")
_PICKING = (exp.EQ, exp.NEQ, exp.NullSafeEQ, exp.In, exp.Or, exp.Not, exp.Case, exp.If, exp.Query)


class Told(NamedTuple):
    criteria: list[Criterion]  # all of which the lead's patients meet
    texts: list[str]  # what cannot be data
    is_partial: bool  # whether a condition is kept back


def told_of(primary: Dataset, study: Study, settings: Settings) -> Told:
    selection = primary.source.selection
    parts = [*_parts(selection.where, selection.rename)]
    parts += [part for each in selection.conditions for part in _parts(each, selection.rename)]
    covariates = {name.lower() for name in study.names if not _PLACE.search(name.lower())}
    criteria: list[Criterion] = []
    texts = list(selection.steps)
    for part in parts:
        if part is None or not (columns := _columns(part)) or not columns <= covariates:
            continue
        text = part.sql(dialect="spark", comments=False)
        try:
            criterion = Criterion.of(read_clauses(text, primary, settings, ""))
        except InputError:
            if _is_formula(part):
                texts.append(text)
        else:
            if _is_about_many(criterion, primary, study, settings.mask_below):
                criteria.append(criterion)
    return Told(criteria, texts, len(criteria) + len(texts) - len(selection.steps) < len(parts))


def _parts(condition: str | None, rename: Mapping[str, str]) -> Iterator[exp.Expression | None]:
    """Yield the parts that AND joins, under the job's names for columns, or None for one that cannot be put so."""
    if condition is None:
        return
    waiting: list[Any] = []
    with suppress(sqlglot.errors.SqlglotError, RecursionError):
        waiting = [sqlglot.parse_one(condition, dialect="spark")]
    if not waiting:
        yield None
    names = {new.lower(): None for new in rename.values()} | {old.lower(): new for old, new in rename.items()}
    while waiting:
        part = waiting.pop().unnest()
        if isinstance(part, exp.And):
            waiting += [part.expression, part.this]
            continue
        part, is_shadowed = part.copy(), False
        for column in part.find_all(exp.Column):
            if name := names.get(column.name.lower(), column.name):
                column.set("this", exp.to_identifier(name))
            is_shadowed |= name is None
        yield None if is_shadowed else part


def _columns(part: exp.Expression) -> set[str]:
    return {".".join(each.name for each in column.parts).lower() for column in part.find_all(exp.Column)}


def _is_round(number: float, digits: int) -> bool:
    return float(f"{number:.{digits}g}") == number


def _is_formula(part: exp.Expression) -> bool:
    """Return whether it is a round limit on something that is worked out, such as the body mass index."""
    is_limit = isinstance(part, exp.LT | exp.LTE | exp.GT | exp.GTE | exp.Between) and not part.find(*_PICKING)
    return is_limit and all(each.is_number and _is_round(float(each.this), 2) for each in part.find_all(exp.Literal))


def _is_about_many(criterion: Criterion, primary: Dataset, study: Study, patients: int) -> bool:
    """Return whether it names no value that may be one patient's, and each alternative alone lets many in."""
    common = {each.name: set(each.levels) for each in study.covariates}
    for each in criterion.conditions:
        if each.test == "unequal" or not set(each.feature.levels) <= common[each.feature.column]:
            return False
        if not _is_round(each.value, 3 if len(criterion.clauses) == 1 else 2):
            return False
    encoding, x = primary.encoding, primary.training.x[one_row_each(primary.training.unit)]

    def holds(condition: Condition) -> Bools:
        place = study.names.index(condition.feature.column)
        values = x[:, place]
        if levels := encoding.levels.get(encoding.layout.covariates[place]):
            values = condition.feature.places(levels)[np.nan_to_num(values, nan=-1).astype(np.int64)]
        return condition.holds(values)

    met = np.array([np.all(list(map(holds, clause)), axis=0) for clause in criterion.clauses])
    return bool((met[:, met.sum(axis=0) == 1].sum(axis=1) >= patients).all())
