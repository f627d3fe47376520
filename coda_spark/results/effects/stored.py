"""What the key `patient_effects` of result.json may hold, and the model that it stands for. writing.py writes it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, NonNegativeInt, PlainValidator, StrictBool, StrictStr, model_validator

from coda_spark.arrays import Floats
from coda_spark.cells import Kind, Label
from coda_spark.errors import InputError
from coda_spark.policy.effects.curves import Curve, Term
from coda_spark.policy.effects.patients.surface import Surface
from coda_spark.results.effects.model import EffectModel, Inputs
from coda_spark.rules.exceptions import MOST_EXCEPTIONS, Exceptions
from coda_spark.rules.features import Feature
from coda_spark.rules.reference import Reference
from coda_spark.rules.schema import Digests, StoredException
from coda_spark.schemas.base import Number, Schema, expecting
from coda_spark.schemas.json_files import Json, check_version

FORMAT = 1


def effects_from_json(stored: Json | None, origin: str) -> EffectModel:
    """Return the model that the JSON stands for. `origin` names its file or its holder, for a message."""
    if stored is None:
        raise InputError(
            f"{origin} has no model of each patient's effect: an earlier release made it, or an arm had no rows within "
            "row_limit. Fit again."
        )
    check_version(stored, FORMAT, f"{origin}'s patient_effects")
    return _StoredEffects.read(
        stored, f"{origin} has damaged patient_effects", "Restore the file, or fit again."
    )._model


def _numbers(text: Any) -> Floats:
    if not isinstance(text, str) or not np.isfinite(numbers := np.array(text.split(), float)).all():
        raise ValueError
    return numbers


_Numbers = Annotated[Any, PlainValidator(_numbers), expecting("numbers with spaces between them")]


class _Feature(Schema):
    column: StrictStr
    type: Kind
    levels: tuple[StrictStr, ...]
    ordered: StrictBool


class _Curve(Schema):
    of: NonNegativeInt  # the place of a feature, or after those of a score
    knots: _Numbers
    values: _Numbers  # at each knot, and last for a missing value


class _Product(Schema):
    size: Number
    curves: _Numbers  # their places


class _Term(_Product):
    contrast: NonNegativeInt
    spread: _Numbers


class _StoredEffects(Schema):
    """Reading it builds the model, so parts that do not fit together are refused too."""

    format_version: int
    treatment: StrictStr
    arms: tuple[Label, ...] = Field(min_length=2)
    features: list[_Feature]
    missing_codes: dict[str, tuple[StrictStr, ...]]
    seen: dict[str, Digests]
    reference: Reference
    exceptions: list[StoredException] = Field(max_length=MOST_EXCEPTIONS)
    critical: Number = Field(gt=0)
    limit: Number | None = Field(gt=0)
    contrasts: list[_Numbers]
    remainder: list[_Numbers]
    envelope: NonNegativeInt | None
    curves: list[_Curve]
    scores: list[list[_Product]]
    terms: list[_Term] = Field(min_length=1)
    _model: EffectModel

    @model_validator(mode="after")
    def _build(self) -> Self:
        barred = tuple(each.contraindication(self.arms, self.seen) for each in self.exceptions)
        exceptions = Exceptions(barred, len(self.arms))
        own = [Feature(f.column, f.type, f.levels, f.ordered, self.seen.get(f.column)) for f in self.features]
        inputs = Inputs(self.treatment, self.arms, (*own, *exceptions.features), _codes=self.missing_codes)
        _require(self.reference.describes(inputs._columns, 1), "its reference describes other columns")
        self._model = EffectModel(replace(inputs, _reference=self.reference), self._surface(), exceptions)
        return self

    def _surface(self) -> Surface:
        arms, covariates, width = len(self.arms), len(self.features), len(self.features) + len(self.scores)
        for each in self.curves:
            is_whole = len(each.values) == len(each.knots) + 1 > 1 and (np.diff(each.knots) > 0).all()
            _require(is_whole, "a curve's knots are out of order, or do not match its values")
        curves = [Curve(each.of, each.knots, each.values[:-1], float(each.values[-1])) for each in self.curves]

        def product(places: Sequence[float], features: int) -> tuple[Curve, ...]:
            _require(
                all(0 <= at < len(curves) and curves[int(at)].feature < features for at in places), "a curve is lost"
            )
            return tuple(curves[int(at)] for at in places)

        shapes = {len(each) for each in (*self.contrasts, *self.remainder, self.remainder)}
        _require(shapes == {arms} and min(map(min, self.remainder)) >= 0, "a table of the arms is malformed")
        _require(max(term.contrast for term in self.terms) < len(self.contrasts), "a contrast is lost")
        _require(len({len(term.spread) for term in self.terms}) == 1, "the terms' spreads differ in length")
        return Surface(
            scores=[[Term(np.array([t.size]), product(t.curves, covariates)) for t in score] for score in self.scores],
            products=[product(term.curves, width) for term in self.terms],
            contrast=np.array([term.contrast for term in self.terms]),
            sizes=np.array([term.size for term in self.terms]),
            spread=np.array([term.spread for term in self.terms]),
            contrasts=np.array(self.contrasts),
            remainder=np.array(self.remainder),
            envelope=None if self.envelope is None else product([self.envelope], width)[0],
            critical=self.critical,
            limit=self.limit,
        )


def _require(holds: object, otherwise: str) -> None:
    if not holds:
        raise ValueError(f"{otherwise}.")
