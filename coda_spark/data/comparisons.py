"""Plain comparisons of covariates, joined by AND, OR and NOT, as `never`, `subgroups` and `eligible` state them."""

from __future__ import annotations

import logging
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from itertools import chain, product

import numpy as np
import sqlglot
from sqlglot import exp

from coda_spark.cells import ANSWERS, label_text
from coda_spark.data.criterion import MOST_CLAUSES, Clause
from coda_spark.data.dataset import Dataset
from coda_spark.data.layout import Layout
from coda_spark.data.profile import Numbers
from coda_spark.errors import InputError
from coda_spark.rules.conditions import Condition
from coda_spark.rules.features import Feature
from coda_spark.schemas.settings import Settings, no_covariate

_ALIKE = 0.75
_LONGEST = 2000  # characters
_TESTS = {
    exp.LT: "below",
    exp.LTE: "at_most",
    exp.GT: "above",
    exp.GTE: "at_least",
    exp.EQ: "equal",
    exp.NEQ: "unequal",
}
_MIRRORED = {"below": "above", "above": "below", "at_most": "at_least", "at_least": "at_most"}
_EXAMPLE = "\"egfr < 30 OR pregnant OR ward IN ('renal', 'icu') OR egfr IS NULL\""

logging.getLogger("sqlglot").addHandler(logging.NullHandler())


def read_clauses(text: str, primary: Dataset, settings: Settings, where: str) -> list[Clause]:
    """Returns the clauses of one condition, of which any may hold. An error begins with `where`."""
    encoding, numbers = primary.encoding, primary.profile.numbers
    return ComparisonReader(encoding.layout, encoding.levels, encoding.orders, numbers, settings, where).read(text)


def too_long(where: str) -> InputError:
    return InputError(
        f"{where} it has over {_LONGEST:,} characters or {MOST_CLAUSES} alternatives. Work the condition out "
        "as one yes-or-no covariate, and name that."
    )


@dataclass(frozen=True)
class ComparisonReader:
    """Reads a condition as its clauses, of which any may hold. An error begins with `where`."""

    layout: Layout
    levels: Mapping[str, Sequence[str]]  # these three are of the primary, by inner name
    orders: Mapping[str, Sequence[str]]
    numbers: Mapping[str, Numbers]
    settings: Settings
    where: str

    def read(self, text: str) -> list[Clause]:
        if len(text) > _LONGEST:
            raise too_long(self.where)
        try:
            (tree,) = sqlglot.parse(text, dialect="spark")
            if tree and tree.find(exp.BitwiseAnd, exp.BitwiseOr, exp.DPipe):
                raise self._fault("it is SQL, so write AND and OR in place of & and |.")
            return list(dict.fromkeys(self._clauses(tree, negated=False)))
        except InputError:
            raise
        except (sqlglot.errors.SqlglotError, ValueError, RecursionError):
            raise self._fault("it cannot be read (check its quotes and brackets).") from None

    def _fault(self, cause: str) -> InputError:
        return InputError(f"{self.where} {cause} Compare covariates with constants, as in {_EXAMPLE}.")

    def _clauses(self, node: object, *, negated: bool) -> list[Clause]:
        if isinstance(node, exp.Paren | exp.Not):
            return self._clauses(node.this, negated=negated != isinstance(node, exp.Not))
        if isinstance(node, exp.Between):
            low, high = (node.args[end] for end in ("low", "high"))
            node = exp.And(
                this=exp.GTE(this=node.this, expression=low), expression=exp.LTE(this=node.this, expression=high)
            )
        if isinstance(node, exp.And | exp.Or):
            parts, all_of = [self._clauses(each, negated=negated) for each in node.flatten()], isinstance(node, exp.And)
        else:
            parts, all_of = [[(each.negated() if negated else each,)] for each in self._conditions(node)], False
        if all_of == negated:
            return list(chain(*parts))
        if math.prod(map(len, parts)) > MOST_CLAUSES:
            raise too_long(self.where)
        return [tuple(chain(*chosen)) for chosen in product(*parts)]

    def _conditions(self, node: object) -> Iterator[Condition]:
        """Yields the conditions of one comparison, of which any may hold."""
        if isinstance(node, exp.Column):
            yield self._flag(self._inner(node))
        elif isinstance(node, exp.Is) and isinstance(node.expression, exp.Null):
            missing = Condition(self._feature(self._inner(node.this)), "missing")
            yield missing.negated() if node.args.get("negate") else missing
        elif isinstance(node, exp.In) and node.expressions:
            yield from self._among(self._inner(node.this), list(map(self._constant, node.expressions)))
        elif isinstance(node, exp.Binary) and type(node) in _TESTS:
            column, constant, test = node.this, node.expression, _TESTS[type(node)]
            if isinstance(constant, exp.Column) and not isinstance(column, exp.Column):
                column, constant, test = constant, column, _MIRRORED.get(test, test)
            yield self._comparison(self._inner(column), test, self._constant(constant))
        else:
            raise self._fault("it is not made of plain comparisons.")

    def _inner(self, node: object) -> str:
        if not isinstance(node, exp.Column):
            raise self._fault("it compares something that is no column.")
        name, covariates = ".".join(part.name for part in node.parts), self.settings.covariates
        spelt = [name] if name in covariates else [each for each in covariates if each.lower() == name.lower()]
        if len(spelt) != 1:
            raise InputError(f"{self.where} it tests {no_covariate(name, covariates)}")
        return self.layout.covariates[covariates.index(spelt[0])]

    def _constant(self, node: object) -> str | float | bool:
        if isinstance(node, exp.Boolean):
            return bool(node.this)
        if isinstance(node, exp.Literal) and node.is_string:
            return str(node.this)
        if isinstance(node, exp.Literal | exp.Neg) and node.is_number and math.isfinite(number := float(node.sql())):
            return number
        raise self._fault("it compares a column with something that is neither a number nor text in quotes.")

    def _feature(self, inner: str, levels: Sequence[str] = ()) -> Feature:
        return Feature(self.layout.names[inner], self.layout.kinds[inner], tuple(levels))

    def _flag(self, inner: str) -> Condition:
        feature = self._feature(inner)
        if feature.kind == "text":
            meanings = {"0": 0, "1": 1, "false": 0, "true": 1} | ANSWERS
            answers = {level: meanings.get(level.lower()) for level in self.levels[inner]}
            if None not in answers.values() and any(answers.values()):
                return Condition(self._feature(inner, sorted(filter(answers.get, answers))), "among")
        elif (values := self.numbers[inner].values) is not None and values <= {0, 1}:
            return Condition(Feature(feature.column, "boolean"), "true")
        raise self._fault(f"{feature.column!r} stands alone, and is not a column of yes and no.")

    def _among(self, inner: str, constants: Sequence[str | float | bool]) -> Iterator[Condition]:
        if self._feature(inner).kind == "text":
            yield Condition(self._feature(inner, sorted({self._level(inner, each) for each in constants})), "among")
        else:
            yield from (self._comparison(inner, "equal", constant) for constant in constants)

    def _comparison(self, inner: str, test: str, constant: str | float | bool) -> Condition:
        feature, is_equality = self._feature(inner), test in ("equal", "unequal")
        if is_equality and (isinstance(constant, bool) or (feature.kind == "boolean" and constant in (0, 1))):
            return self._flag(inner) if bool(constant) == (test == "equal") else self._flag(inner).negated()
        if feature.kind == "number" and isinstance(constant, float):
            return Condition(feature, test, constant + 0.0)
        if feature.kind != "text":
            raise self._fault(f"{feature.column!r} holds {feature.kind}s, and cannot be compared in that way.")
        level, order = self._level(inner, constant), self.orders.get(inner, ())
        if is_equality:
            return Condition(self._feature(inner, [level]), "among" if test == "equal" else "outside")
        if level not in order:
            raise self._fault(
                f"{feature.column!r} is a category, with no order that has that level. List levels with IN."
            )
        chosen = Condition(feature, test, order.index(level)).holds(np.arange(float(len(order))))
        if not chosen.any():
            raise self._fault(f"no level of {feature.column!r} meets it.")
        return Condition(self._feature(inner, [order[place] for place in np.flatnonzero(chosen).tolist()]), "among")

    def _level(self, inner: str, constant: str | float | bool) -> str:
        """Returns the level. One that no row has may be meant, as a trial omits such patients; a near miss is not."""
        level, name = label_text(constant), self.layout.names[inner]
        known = [*self.levels[inner], *self.orders.get(inner, ())]
        if level in known or (level and level in self.settings.labels[name].values):
            return level
        if not level or get_close_matches(level.casefold(), [each.casefold() for each in known], cutoff=_ALIKE):
            raise InputError(
                f"{self.where} {name!r} has no level {level!r}, and has one that is much like it. Spell it as the data "
                "do. If later patients may have that very level, name it among the column's values in labels."
            )
        return level
