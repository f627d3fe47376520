"""A column's typical values, which are too coarse to tell of a patient, and the signs in them of another unit.

Hospitals differ in level, often by much. The sign of another unit is that it multiplies the spread too.
"""

from __future__ import annotations

import math
import re
from typing import NamedTuple

import numpy as np

from coda_spark.arrays import Floats
from coda_spark.schemas.units import family_of

BLOCKS = 5  # of patients: three are averaged, and one at each end is left out
_SHARES = (0.1, 0.5, 0.9)
_VAST, _LARGE = 15, 8.5  # factors. Below the first the shapes must agree too. Delays do differ sevenfold
_NEAR = 1.3  # a factor within this of a known one may be that
_BODY = (30, 43)  # degrees Celsius


class _Known(NamedTuple):
    factor: float
    many: str  # the unit that gives the larger numbers
    few: str
    hint: str = ""  # in a column's name or label, it makes this the likely cause
    of: str = ""  # the substance


_KNOWN = (
    _Known(1000, "thousandths", "whole units"),
    _Known(365.25, "days", "years", r"\bage\b"),
    _Known(100, "a percentage", "a share", "percent|pct|share|frac|fio2"),
    _Known(100, "centimetres", "metres", "height"),
    _Known(88.4, "µmol/L", "mg/dL", "creat", "creatinine in "),
    _Known(60, "minutes", "hours"),
    _Known(52.2, "weeks", "years"),
    _Known(38.7, "mg/dL", "mmol/L", "chol|ldl|hdl", "cholesterol in "),
    _Known(30.4, "days", "months"),
    _Known(24, "hours", "days"),
    _Known(18, "mg/dL", "mmol/L", "gluc", "glucose in "),
    _Known(17.1, "µmol/L", "mg/dL", "bili", "bilirubin in "),
    _Known(12, "months", "years", r"\bage\b"),
    _Known(10, "g/L", "g/dL", "globin|hgb|hb|albumin"),
)
# Hospitals can differ by factors as small as these, so they count only in a column that measures such a thing.
_OF_THE_BODY = {
    "mass": _Known(2.205, "pounds", "kilograms", r"weight|\bwt"),
    "length": _Known(2.54, "centimetres", "inches", r"height|\bht"),
    "pressure": _Known(7.5, "mmHg", "kPa", r"\bp\w?c?o2|pressure"),
}


class Typical(NamedTuple):
    """About the 10th, 50th and 90th percentiles of the values other than 0, which is 0 in any unit."""

    low: float
    middle: float
    high: float

    @staticmethod
    def of(values: Floats, patients: int) -> Typical | None:
        """Return rounded means of three separate blocks of so many `patients` or more, or None if they are too few."""
        ordered = np.sort(values[np.isfinite(values) & (values != 0)])
        if len(ordered) < BLOCKS * patients:
            return None
        size = max(patients, len(ordered) // 20)
        starts = np.clip(np.array(_SHARES) * len(ordered) - size / 2, patients, len(ordered) - patients - size)
        means = [float(ordered[start : start + size].mean()) for start in starts.astype(int).tolist()]
        if (spread := means[2] - means[0]) <= 1e-9 * abs(means[1]):
            return None
        return Typical(*(_rounded(mean, spread) for mean in means))

    @property
    def spread(self) -> float:
        return self.high - self.low

    @property
    def size(self) -> float:
        return max(abs(self.low), abs(self.high))

    def __str__(self) -> str:
        return f"{self.low:,.12g} to {self.high:,.12g}"


def _rounded(mean: float, spread: float) -> float:
    """Return two digits, or as many more as show the spread, and none that is under a thousandth of it."""
    magnitude = min(max(abs(mean), spread / 100), 5 * spread)
    return round(mean, 1 - math.floor(math.log10(magnitude))) + 0.0


def other_unit(ours: Typical, theirs: Typical, described: str, unit: str | None) -> str | None:
    """Return how a site's values, `ours`, seem to be in another unit than the lead's, or None if they do not.

    `described` is the column's name and label, and `unit` the lead's.
    """
    if min(ours.spread, theirs.spread) <= 0:
        return None
    is_larger = ours.size > theirs.size
    large, small = (ours, theirs) if is_larger else (theirs, ours)
    if _are_temperatures(large, small):
        pair = ("Fahrenheit", "Celsius") if is_larger else ("Celsius", "Fahrenheit")
        return f"as with {pair[0]} against {pair[1]} (°F = 1.8 * °C + 32)"
    described = described.lower().replace("_", " ")
    factor = large.middle / small.middle if min(small.low, large.low) > 0 < small.middle else large.size / small.size
    family = unit and family_of(unit)
    body = [each for name, each in _OF_THE_BODY.items() if name == family or (not unit and _hints(each, described))]
    near = [each for each in (*_KNOWN, *body) if 1 / _NEAR < factor / each.factor < _NEAR]
    if not _is_rescaled(large, small, factor, is_of_the_body=any(each in near for each in body)):
        return None
    near.sort(key=lambda each: abs(math.log(factor / each.factor)))
    causes = [
        f"{each.of}{' against '.join([each.many, each.few][:: 1 if is_larger else -1])} ({each.factor:g})"
        for each in [each for each in near if _hints(each, described)] or near
    ]
    how = f"about {float(f'{factor:.2g}'):,.12g} times as {'large' if is_larger else 'small'}"
    return f"{how}, as with {', or '.join(causes)}" if causes else how


def _hints(known: _Known, described: str) -> bool:
    return bool(known.hint and re.search(known.hint, described))


def _are_temperatures(large: Typical, small: Typical) -> bool:
    celsius = [*small, *((each - 32) / 1.8 for each in large)]
    return all(_BODY[0] <= each <= _BODY[1] for each in celsius)


def _is_rescaled(large: Typical, small: Typical, factor: float, *, is_of_the_body: bool) -> bool:
    widening = large.spread / small.spread
    if min(factor, large.size / small.size) >= _VAST:
        return widening >= _VAST / 3
    if widening < math.sqrt(max(factor, 1)):
        return False
    misfit = np.abs(np.array(large) / max(factor, 1) - small) / np.maximum(np.abs(small), small.spread / 2)
    if is_of_the_body:
        return large.low > small.high and bool(misfit.max() < 0.35)
    return factor >= _LARGE and bool(misfit.max() < 0.6)
