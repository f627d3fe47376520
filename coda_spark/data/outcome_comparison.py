"""A source's outcome beside the primary's. Its level is free, but it must be on the same scale, and the same way up."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from coda_spark.arrays import Floats, Ints, least_squares
from coda_spark.data.dataset import Dataset
from coda_spark.data.groups.without_outcomes import group_without_outcomes
from coda_spark.data.limits import MIN_PATIENTS
from coda_spark.data.outcome import TOO_FEW
from coda_spark.data.rows import Rows, one_row_each
from coda_spark.data.source import PRIMARY
from coda_spark.data.source_outcomes import offering_to_withhold
from coda_spark.errors import InputError

_MOST_ROWS = 5000  # training rows come in the order of their hashes, so the first are a random sample
_WIDER = 4  # times, and two standard errors more. Sites differ threefold; a week is seven days
_NO_CHANCE = 15  # rows that are expected, and absent
_FEW_STRAYS = 3  # rows that the primary would have, at a source's rate of values other than its two
_COMMON = 0.2  # of the primary's rows
_PREDICTS, _MOST_PREDICTORS = 3.0, 10  # standard errors, and covariates
_OPPOSED = 3.5  # standard errors
_MIRRORED = 0.7  # of what the same covariates explain at the source


def with_outcomes_compared(datasets: Sequence[Dataset]) -> list[Dataset]:
    """Return the datasets, the primary first, with each source's outcome checked against the primary's."""
    coding = Coding.of(datasets[0]) if any(each.has_outcome for each in datasets[1:]) else None
    checked = [datasets[0]]
    for source in datasets[1:]:
        with offering_to_withhold(source.source, source.encoding.layout):
            checked.append(coding.checked(source) if coding else source)
    return checked


@dataclass(frozen=True)
class Coding:
    """What a source's outcome is compared with. It holds no row, so a site that keeps its own can be sent it."""

    count: int  # of the primary's patients who have the outcome, or for a time to an event, of events
    two_values: tuple[float, ...]  # if it has no others
    others: float  # the share of patients with neither of its two commonest values
    spreads: tuple[float, ...]  # as `_spreads` gives them
    prognosis: Prognosis | None

    @staticmethod
    def of(primary: Dataset) -> Coding:
        rows = _with_outcome(primary.training)
        values, counts = np.unique(rows.y, return_counts=True)
        two_values, others = tuple(values.tolist()) * (len(values) == 2), 1 - np.sort(counts)[-2:].sum() / len(rows)
        return Coding(_count(rows), two_values, float(others), _spreads(rows), Prognosis.of(rows, primary))

    def checked(self, source: Dataset) -> Dataset:
        """Return the source, with its outcome set aside if that cannot stand for its patients, or refuse its scale."""
        if not source.has_outcome or source.lacks_covariates:
            return source
        rows, layout = _with_outcome(source.training), source.encoding.layout
        if (np.bincount(rows.arm) >= MIN_PATIENTS).sum() < 2:
            unused = TOO_FEW
        elif fault := self._other_scale(rows):
            raise InputError(f"{source.name}, column {layout.names['y']!r}: {fault}")
        elif group := group_without_outcomes(source.training, source.encoding, clustered=source.clustered):
            unused = f"{group} Filter such patients out of the source."
        elif self.prognosis and self.prognosis.is_opposed_in(rows):
            coded = layout.names.get("e", layout.names["y"])
            unused = (
                f"it seems to be coded the other way round. The covariates that predict a high value in {PRIMARY} "
                f"predict a low one there, in every arm. Check the coding of {coded!r}."
            )
        else:
            return source
        return replace(source, encoding=replace(source.encoding, layout=layout.without_outcome(unused)))

    def _other_scale(self, rows: Rows) -> str:
        """Return what shows that these rows' outcome has another coding or unit than the primary's, or empty text."""
        if rows.event is None and (fault := self._other_coding(rows.y)):
            return fault
        if not (self.spreads and (spreads := _spreads(rows))):
            return ""
        if not (ratio := _agreed_ratio(np.divide(spreads, self.spreads), self.count, _count(rows))):
            return ""
        if rows.event is not None:
            return (
                f"its times, and the time between its events, are {_times(ratio, 'longer', 'shorter')} than in "
                f"{PRIMARY}, so they seem to be in another unit, such as days for months. Convert them to the "
                "primary's."
            )
        # Another unit would also stretch what the covariates predict. More noise does not.
        if self.prognosis and self.prognosis.has_its_unit_in(rows, ratio):
            return ""
        return (
            f"its spread is {_times(ratio, 'larger', 'smaller')} than in {PRIMARY}, so it seems to be in another unit, "
            "such as a percentage for a share. Convert it to the primary's."
        )

    def _other_coding(self, theirs: Floats) -> str:
        held = np.unique(theirs)
        if self.two_values:
            # A rare count may have two values in the primary by chance.
            strays = np.mean(~np.isin(theirs.astype(np.float32), np.array(self.two_values, np.float32)))
            if strays * self.count >= _FEW_STRAYS or (strays and len(held) <= 2):
                return (
                    f"it has just two values in {PRIMARY}, and here it has others, as with 1 and 2 for 0 and 1, or a "
                    "score for a yes or no. Code it as the primary does. A code for unknown goes in missing_codes."
                )
        elif len(held) == 2 and self.others >= _COMMON and self.others * len(theirs) >= _NO_CHANCE:
            return (
                f"it has just two values, and in {PRIMARY} it has more, as with a yes or no for a score. Give it on "
                "the primary's scale, or make it a yes or no in every sample."
            )
        return ""


def _with_outcome(rows: Rows) -> Rows:
    """Return one row of each patient who has the outcome."""
    rows = rows[np.flatnonzero(~np.isnan(rows.y if rows.event is None else rows.y + rows.event))]
    return rows[one_row_each(rows.unit)[:_MOST_ROWS]]


def _count(rows: Rows) -> int:
    return len(rows) if rows.event is None else int(rows.event.sum())


def _spreads(rows: Rows) -> tuple[float, ...]:
    """Return two measures that another unit would stretch alike, or none if one is 0.

    They are the standard deviation, and a spread that neither a long tail nor a heap of zeros moves. Of a time they are
    the length of follow-up, which another rate of events leaves alone, and the time for each event.
    """
    y, count = rows.y, _count(rows)
    if rows.event is not None:
        late = float(np.quantile(y, 0.9))
        return (late, float(y.sum() / count)) if late and count else ()
    distances = np.abs(y - np.quantile(y, 0.5, method="lower"))
    return (float(y.std()), float(np.median(distances[distances > 0]))) if distances.any() else ()


def _agreed_ratio(ratios: Floats, *counts: float) -> float:
    """Return the mildest of the ratios if all are too far from 1, on the same side. Otherwise return 0."""
    limit = _WIDER * np.exp(2 * np.sqrt(sum(1 / count for count in counts)))
    return float(ratios.min() if ratios.min() > limit else ratios.max() if ratios.max() < 1 / limit else 0)


def _times(ratio: float, above: str, below: str) -> str:
    return f"about {float(f'{max(ratio, 1 / ratio):.1g}'):,.0f} times {above if ratio > 1 else below}"


class Prognosis(NamedTuple):
    """A linear prediction of the primary's outcome, or of its event, from the covariates that clearly bear on it."""

    columns: list[tuple[int, float | None]]  # as `_column` takes them
    coefficients: Floats
    correlation: float  # with the outcome, within arms

    @staticmethod
    def of(rows: Rows, primary: Dataset) -> Prognosis | None:
        """Return None unless it predicts in every arm. What predicts in only some is an effect, which may differ."""
        columns: list[tuple[int, float | None]] = []
        for place, is_text in enumerate(primary.encoding.is_text):
            columns += [(place, level) for level in _common(rows.x[:, place])] if is_text else [(place, None)]
        y = _response(rows)
        strengths = np.abs([_correlation(_column(rows, *each), y) for each in columns]) * np.sqrt(len(y))
        strongest = np.argsort(-strengths, kind="stable")[:_MOST_PREDICTORS]
        if not (columns := [columns[place] for place in strongest if strengths[place] > _PREDICTS]):
            return None
        x = _matrix(rows, columns)
        coefficients = least_squares(x, y)
        by_arm = _by_arm(x @ coefficients, y, rows.arm)
        is_clear = len(by_arm) > 1 and min(by_arm) > 2
        return Prognosis(columns, coefficients, _correlation(x @ coefficients, y)) if is_clear else None

    def is_opposed_in(self, rows: Rows) -> bool:
        """Return whether the outcome is the mirror image of the primary's. A site's own baseline is merely unlike."""
        x, y = _matrix(rows, self.columns), _response(rows)
        correlation = _correlation(x @ self.coefficients, y)
        if correlation > min(-self.correlation / 2, -_OPPOSED / np.sqrt(len(y))):
            return False
        explained = _correlation(x @ least_squares(x, y), y) ** 2 - (x.shape[1] - 1) / len(y)
        return correlation**2 >= _MIRRORED * explained and max(_by_arm(x @ self.coefficients, y, rows.arm)) < -1

    def has_its_unit_in(self, rows: Rows, ratio: float) -> bool:
        """Return whether the outcome's slope on the prediction is clearly nearer 1 than the `ratio` of spreads."""
        predicted, y = _matrix(rows, self.columns) @ self.coefficients, _response(rows)
        if not (square := predicted @ predicted):
            return False
        slope = predicted @ y / square
        margin = 2 * (y - slope * predicted).std() / np.sqrt(square)
        return bool(abs(slope) + margin < ratio / 2 if ratio > 1 else slope - margin > 2 * ratio)


def _common(codes: Floats) -> list[float]:
    levels, counts = np.unique(codes, return_counts=True)
    return list(levels[counts >= 3 * MIN_PATIENTS])


def _response(rows: Rows) -> Floats:
    return _within_arms(rows.y if rows.event is None else rows.event, rows.arm)


def _column(rows: Rows, covariate: int, level: float | None) -> Floats:
    """Return a covariate, or the flag of one of its levels, less each arm's mean."""
    values = rows.x[:, covariate]
    return _within_arms(values if level is None else 1.0 * (values == level), rows.arm)


def _matrix(rows: Rows, columns: list[tuple[int, float | None]]) -> Floats:
    return np.column_stack([_column(rows, *each) for each in columns])


def _within_arms(values: Floats, arm: Ints) -> Floats:
    """Return the values less the mean of their arm, with 0 for any that is missing."""
    known = ~np.isnan(values)
    means = np.bincount(arm, np.where(known, values, 0)) / np.maximum(np.bincount(arm, known), 1)
    return np.where(known, values - means[arm], 0)


def _correlation(first: Floats, second: Floats) -> float:
    """Both have a mean of 0."""
    return float(first @ second / (np.linalg.norm(first) * np.linalg.norm(second) or np.inf))


def _by_arm(predicted: Floats, y: Floats, arm: Ints) -> list[float]:
    """Return the correlation, in standard errors, in each arm that has enough patients."""
    groups = (arm == each for each in np.flatnonzero(np.bincount(arm) >= MIN_PATIENTS))
    return [_correlation(predicted[given], y[given]) * np.sqrt(given.sum()) for given in groups]
