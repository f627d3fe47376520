"""Warnings of values that are probably no measurement: codes for unknown, and absurd ones. Every row counts."""

import re
from collections.abc import Iterator, Sequence

import numpy as np

from coda_spark.arrays import Floats, Ints
from coda_spark.cells import label_text
from coda_spark.data.profile import Numbers
from coda_spark.data.samples import Sample
from coda_spark.data.survey import Survey
from coda_spark.data.tails import DEPTH

_ANSWERS = ({0.0, 1.0}, {1.0, 2.0})
_CODE_FOR_UNKNOWN = re.compile(r"-[1-9]|-?(9+[6-8]?|7+|8+)")  # -1, 9, 98, 777, -999
_LONG_CODE = re.compile(r"-?(9+[6-9]|77+|88+)(\.9+)?")  # 99, 998, -777, 999.9: beside any measurement
_FAR_FROM_ANSWERS = 20  # a lone third value this large is a code, customary or not
_RARE_STEP = 0.1  # of rows. With more, -1 is a step of the scale -1, 0, 1

_MOST_ABSURD = 0.05  # of rows. With more, the column has two groups of values
_LEAST_GAP = 20  # times as far from the median as the next value
_LEAST_GAP_OF_CODE = 4  # likewise, for a customary code
_MANY_VALUES = 20  # beside as many, one value far off is no second group, however many rows hold it
_TAIL_ROWS = 30  # that show how heavy the tail is
_FEWEST_TAIL_ROWS = 5
_FALSE_ALARM = 1e-4  # for a column with a Pareto tail; a lighter one gives fewer


def about_odd_values(found: Survey, samples: Sequence[Sample]) -> Iterator[str]:
    layout = found.encoding.layout
    for sample in samples:
        for inner, column in _columns(found, sample).items():
            numbers = sample.profile.numbers.get(inner)
            if numbers is None or np.isnan(column).all():
                continue
            where = f"{sample.name}: {layout.names[inner]!r}"
            if inner not in layout.covariates and (coded := codes_for_unknown(numbers)):
                yield (
                    f"{where} looks like a yes-or-no column, but has what may be a code for unknown in {coded:,} of "
                    f"{sample.rows:,} rows. It is averaged as a number, which biases the result. If it means unknown, "
                    "leave those cells empty."
                )
            elif absurd := absurd_values(numbers, float(np.nanmedian(column))):
                yield (
                    f"{where} is absurdly far from its other values in {absurd:,} of {sample.rows:,} rows, which are "
                    "used as they are. If these are errors, other units or codes for unknown, correct them or leave "
                    "them empty."
                )


def _columns(found: Survey, sample: Sample) -> dict[str, Floats]:
    layout = found.encoding.layout
    rows = sample.training
    covariates = dict(zip(layout.covariates, rows.x.T, strict=True))
    intermediates = dict(zip(layout.intermediates, rows.m.T, strict=True))
    return covariates | intermediates | {"y": rows.y}


def codes_for_unknown(numbers: Numbers) -> int:
    """The rows outside 0 and 1, or 1 and 2, if all of them hold customary codes, or the same large number."""
    rows = dict(zip(numbers.tails.values.tolist(), numbers.tails.counts.tolist(), strict=True))
    for answers in _ANSWERS:
        others = rows.keys() - answers
        customary = all(_CODE_FOR_UNKNOWN.fullmatch(label_text(value)) for value in others)
        lone = len(others) == 1 and abs(min(others)) >= _FAR_FROM_ANSWERS
        if answers <= rows.keys() and (customary or lone):
            coded = sum(rows[value] for value in others)
            is_scale = others in ({-1}, {-1, -2}) and 0 in answers and coded > _RARE_STEP * numbers.count
            return 0 if is_scale else coded
    return 0


def absurd_values(numbers: Numbers, median: float) -> int:
    """The rows beyond a gap, in distance from the median, that the tail inside the gap cannot explain."""
    distances = np.abs(numbers.tails.values - median)
    farthest = np.argsort(-distances, kind="stable")[:DEPTH]  # past these, the tails may lack a value
    farthest = farthest[distances[farthest] > 0]
    distances = distances[farthest]
    counts = numbers.tails.counts[farthest]
    most_rows = max(1, _MOST_ABSURD * numbers.count)
    tail_rows = min(_TAIL_ROWS, max(_FEWEST_TAIL_ROWS, numbers.count // 4))

    absurd = _far_codes(numbers.tails.values[farthest], distances, counts)
    for inside in np.flatnonzero(distances[:-1] / _LEAST_GAP > distances[1:]) + 1:
        beyond = int(counts[:inside].sum())
        tail = np.repeat(distances[inside:], np.minimum(counts[inside:], tail_rows + 1))[: tail_rows + 1]
        gap = np.log(distances[inside - 1]) - np.log(distances[inside])
        is_stray = beyond <= most_rows or (inside == 1 and len(distances) > _MANY_VALUES)
        if is_stray and len(tail) > _FEWEST_TAIL_ROWS and gap > _widest_natural_gap(tail):
            absurd = max(absurd, beyond)
    return absurd


def _far_codes(values: Floats, distances: Floats, counts: Ints) -> int:
    """The rows of the farthest values, which come first, if those are customary codes and stand apart."""
    rows = 0
    for place, value in enumerate(values[:-1].tolist()):
        if not _LONG_CODE.fullmatch(label_text(value)):
            break
        if distances[place] > _LEAST_GAP_OF_CODE * distances[place + 1]:
            rows = int(counts[: place + 1].sum())
    return rows


def _widest_natural_gap(descending: Floats) -> float:
    """On the log scale, the gap above a Pareto tail is exponential. Hill's estimator gives its mean from the tail."""
    logs = np.log(descending)
    spacings = len(logs) - 1
    mean_gap = (logs[:-1] - logs[-1]).mean()
    return float(mean_gap * spacings * (_FALSE_ALARM ** (-1 / spacings) - 1))
