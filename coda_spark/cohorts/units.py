"""Conversions between units. Each is an offset and a factor, and gives (value + offset) * factor."""

import math
from typing import Annotated, Any

from pydantic import PlainValidator

from coda_spark.schemas.units import known_units

Conversion = tuple[float, float]
SAME: Conversion = (0.0, 1.0)


def _conversions(units: Any) -> dict[str, Conversion]:
    """Return the conversions of a table that gives each unit a factor, or an offset and a factor."""
    stated = units.items() if isinstance(units, dict) else [("", math.nan)]
    pairs = {unit: how if isinstance(how, list) and len(how) == 2 else [0, how] for unit, how in stated}
    if not all(type(each) in (int, float) and math.isfinite(each) for pair in pairs.values() for each in pair):
        raise ValueError('units hold numbers. Write units = { "oz" = 29.6 }.')
    return {unit.strip().lower(): (float(offset), float(factor)) for unit, (offset, factor) in pairs.items()}


Conversions = Annotated[dict[str, Conversion], PlainValidator(_conversions)]


def conversions_to(unit: str) -> dict[str, Conversion]:
    """Return the conversions to `unit` from each unit of the same quantity, or none if the dictionary lacks it."""
    for family in map(_conversions, known_units()["families"].values()):
        if unit.lower() in family:
            offset, factor = family[unit.lower()]
            return {name: (shift - offset * factor / times, times / factor) for name, (shift, times) in family.items()}
    return {}
