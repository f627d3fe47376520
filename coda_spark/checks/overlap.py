"""Whether every kind of patient got every arm, in each sample."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from coda_spark.arrays import Additive, Bools, Floats, Ints
from coda_spark.data.survey import Survey
from coda_spark.inference.lending import MIN_PATIENTS
from coda_spark.inference.rows import Rows
from coda_spark.learners.design_matrix import Design

_LEAST_EFFECTIVE_SHARE = 1 / 3
_IMBALANCE = 0.25  # standard deviations
_BEYOND_CHANCE = 4  # standard errors


class Counted(Protocol):
    """A sample, or a site that keeps its rows."""

    @property
    def name(self) -> str: ...

    @property
    def rows(self) -> int: ...

    @property
    def patients(self) -> int: ...


@dataclass(frozen=True)
class Weighing(Additive):
    """One sample's sums under inverse-propensity weights."""

    plain: Floats  # arms x (1, then each column of the design)
    weighted: Floats
    squares: Floats  # of each column, over all arms
    weight_squares: Floats  # for each arm
    clipped: Ints  # for each arm, the rows whose propensity for it is below the clip
    any_clipped: int

    @property
    def effective(self) -> Floats:
        """Kish's effective number of rows in each arm."""
        return self.weighted[:, 0] ** 2 / np.maximum(self.weight_squares, 1e-300)

    def differences(self, arm: int) -> Floats:
        """(before, after weighting) x columns: the arm's mean less the other arms', in standard deviations."""
        total = self.plain.sum(axis=0)
        spread = np.sqrt(np.maximum(self.squares[1:] / total[0] - (total[1:] / total[0]) ** 2, 1e-300))
        sides = [(sums[arm], np.delete(sums, arm, axis=0).sum(axis=0)) for sums in (self.plain, self.weighted)]
        return np.array([(ours[1:] / ours[0] - rest[1:] / rest[0]) / spread for ours, rest in sides])


@dataclass(frozen=True)
class Scales:
    """Weighs the batches of one sample, and reads the totals."""

    design: Design
    centre: Floats

    @staticmethod
    def of(found: Survey, x: Floats) -> Scales:
        design = Design.of(x, found.encoding.is_text)
        return Scales(design, np.array([design.column(x, place).mean() for place in range(design.width)]))

    def __call__(self, rows: Rows, inverse_propensity: Floats, is_clipped: Bools) -> Weighing:
        matrix = np.empty((len(rows), 1 + len(self.centre)), order="F")
        matrix[:, 0] = 1
        for place, centre in enumerate(self.centre):
            np.subtract(self.design.column(rows.x, place), centre, out=matrix[:, 1 + place])
        given = (rows.arm == np.arange(inverse_propensity.shape[1])[:, None]).astype(float)
        weights = given * inverse_propensity.T * rows.mass
        clipped = np.asfortranarray(is_clipped)
        return Weighing(
            plain=given @ matrix,
            weighted=weights @ matrix,
            squares=np.einsum("rc,rc->c", matrix, matrix),
            weight_squares=np.einsum("ar,ar->a", weights, weights),
            clipped=clipped.sum(axis=0),
            any_clipped=int(clipped.any(axis=1).sum()),
        )

    def report(self, found: Survey, weighing: Weighing) -> dict[str, Any]:
        names = np.array([name for name, _, _ in self.design.origins(found.settings.covariates)], object)
        rows = weighing.plain[:, 0]
        report = {}
        for at, arm in enumerate(found.encoding.arms):
            balance = None  # a mean of a few rows gives their values away
            if min(rows[at], rows.sum() - rows[at]) >= MIN_PATIENTS:
                differences = weighing.differences(at)[:, : len(names)]
                balance = {name: _largest(differences[:, names == name]) for name in dict.fromkeys(names)}
            report[arm] = {
                "rows": int(rows[at]),
                "effective_rows": float(weighing.effective[at]),
                "clipped_propensities": int(weighing.clipped[at]),
                "balance": balance,
            }
        return report


def _largest(differences: Floats) -> dict[str, float]:
    before, after = (float(max(stage, key=abs)) for stage in differences)
    return {"before": before, "after": after}


def about_overlap(found: Survey, sample: Counted, report: dict[str, Any], any_clipped: int) -> Iterator[str]:
    if any_clipped:
        action = "not clipped under the preset" if found.settings.preset else "clipped"
        yield (
            f"{sample.name}: {any_clipped:,} of {sample.rows:,} rows have a propensity near zero for some arm "
            f"({action}). Such patients hardly ever get that arm, so the interval understates the doubt."
        )
    fault = "the sampling weights are uneven, or overlap is poor," if found.settings.weight else "overlap is poor"
    for arm, figures in report.items():
        if figures["effective_rows"] < _LEAST_EFFECTIVE_SHARE * figures["rows"]:
            yield (
                f"{sample.name}: {fault} in arm {arm!r}. A few rows carry most of the weight, and its "
                f"{figures['rows']:,} rows have an effective sample size of {figures['effective_rows']:,.0f}."
            )
    yield from _about_balance(sample, report)


def _about_balance(sample: Counted, report: dict[str, Any]) -> Iterator[str]:
    effective = sum(figures["effective_rows"] for figures in report.values())
    arms = list(report)
    for arm in arms[1:] if len(arms) == 2 else arms:  # two arms mirror each other
        balance = report[arm]["balance"]
        if not balance:
            continue
        after, name = max((abs(difference["after"]), name) for name, difference in balance.items())
        in_arm = report[arm]["effective_rows"]
        variance = (1 / in_arm + 1 / (effective - in_arm)) * sample.rows / sample.patients
        if after > max(_IMBALANCE, _BEYOND_CHANCE * variance**0.5):
            yield (
                f"{sample.name}: even after weighting, {name!r} differs by {after:.2f} standard deviations between "
                f"arm {arm!r} and the rest. With so little overlap, comparing them rests on the models."
            )
