"""The fitted effects as the JSON that stored.py reads. A list of numbers is one string, or each would take a line."""

from collections.abc import Iterable

import numpy as np

from coda_spark.arrays import Floats
from coda_spark.data.dataset import Dataset
from coda_spark.policy.effects.curves import Curve
from coda_spark.policy.patient_effects import FittedEffects
from coda_spark.results.effects.model import Inputs
from coda_spark.results.effects.stored import FORMAT
from coda_spark.results.rule_reference import reference_of, with_codes
from coda_spark.rules.exceptions import Exceptions
from coda_spark.rules.spelling import seen_levels
from coda_spark.rules.stored import write_digests
from coda_spark.schemas.json_files import Json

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
        "format_version": FORMAT,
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


def _rounded(number: float) -> float:
    return float(f"{number:.{_DIGITS}g}")


def _text(numbers: Floats, digits: int = _DIGITS) -> str:
    return " ".join([f"%.{digits}g"] * len(numbers)) % tuple((numbers + 0.0).tolist())
