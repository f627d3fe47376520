"""The model of each patient's effect to and from its JSON, which is the key `patient_effects` of result.json.

A list of numbers is one string, or it would take a line for each.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, NonNegativeInt, PlainValidator, StrictBool, StrictStr, model_validator

from coda_spark.arrays import Floats
from coda_spark.cells import Kind, Label
from coda_spark.data.dataset import Dataset
from coda_spark.errors import InputError
from coda_spark.policy.effects.curves import Curve, Term
from coda_spark.policy.effects.patients.surface import Surface
from coda_spark.policy.patient_effects import FittedEffects
from coda_spark.results.effects.model import EffectModel, Inputs
from coda_spark.results.rule_reference import reference_of, with_codes
from coda_spark.rules.exceptions import MOST_EXCEPTIONS, Exceptions
from coda_spark.rules.features import Feature
from coda_spark.rules.reference import Reference
from coda_spark.rules.schema import Digests, StoredException
from coda_spark.rules.spelling import seen_levels
from coda_spark.rules.stored import write_digests
from coda_spark.schemas.base import Number, Schema, expecting
from coda_spark.schemas.json_files import Json, check_version

_FORMAT = 1
_DIGITS, _SPREAD_DIGITS = 7, 3


def effects_to_json(fitted: FittedEffects, exceptions: Exceptions, primary: Dataset, mask_below: int) -> Json:
    """Return the stored model, which reads only the covariates that some curve is of."""
    surface, width, labels = fitted.surface, len(fitted.features), primary.encoding.labels
    products = [*surface.products, *(term.curves for score in surface.scores for term in score)]
    products += [(surface.envelope,)] if surface.envelope else []
    curves = {curve: place for place, curve in enumerate(dict.fromkeys(each for of in products for each in of))}
    read = sorted({curve.feature for curve in curves if curve.feature < width})
    column = {feature: place for place, feature in enumerate([*read, *range(width, width + len(surface.scores))])}
    features = [fitted.features[place] for place in read]
    treatment = primary.encoding.layout.names["a"]
    inputs = with_codes(Inputs(treatment, labels, (*features, *exceptions.features)), primary)

    def term(size: float, of: Iterable[Curve]) -> Json:
        return {"size": _rounded(size), "curves": " ".join(str(curves[each]) for each in of)}

    by_term = zip(surface.sizes.tolist(), surface.products, surface.contrast.tolist(), surface.spread, strict=True)
    return {
        "format_version": _FORMAT,
        "treatment": treatment,
        "arms": list(labels),
        "features": [
            {"column": each.column, "type": each.kind, "levels": list(each.levels), "ordered": each.ordered}
            for each in features
        ],
        "missing_codes": {name: list(codes) for name, codes in inputs._codes.items()},
        "seen": {name: write_digests(digests) for name, digests in seen_levels(inputs._features).items()},
        "reference": reference_of(inputs._columns, primary, np.ones(1), mask_below).to_json(),
        "exceptions": [each.to_json(labels) for each in exceptions.contraindications],
        "critical": _rounded(surface.critical),
        "limit": surface.limit,
        "contrasts": list(map(_text, surface.contrasts)),
        "remainder": list(map(_text, surface.remainder)),
        "envelope": curves[surface.envelope] if surface.envelope else None,
        "curves": [
            {
                "of": column[each.feature],
                "knots": " ".join(map(repr, each.knots.tolist())),
                "values": _text(np.append(each.values, each.missing)),
            }
            for each in curves
        ],
        "scores": [[term(each.by_arm[0], each.curves) for each in score] for score in surface.scores],
        "terms": [
            term(size, of) | {"contrast": contrast, "spread": _text(spread, _SPREAD_DIGITS)}
            for size, of, contrast, spread in by_term
        ],
    }


def effects_from_json(stored: Json | None, origin: str) -> EffectModel:
    """Return the model that the JSON stands for. `origin` names its file or its holder, for a message."""
    if stored is None:
        raise InputError(
            f"{origin} has no model of each patient's effect: an earlier release made it, or an arm had no rows within "
            "row_limit. Fit again."
        )
    check_version(stored, _FORMAT, f"{origin}'s patient_effects")
    return _StoredEffects.read(
        stored, f"{origin} has damaged patient_effects", "Restore the file, or fit again."
    )._model


def _rounded(number: float) -> float:
    return float(f"{number:.{_DIGITS}g}")


def _text(numbers: Floats, digits: int = _DIGITS) -> str:
    return " ".join([f"%.{digits}g"] * len(numbers)) % tuple((numbers + 0.0).tolist())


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
