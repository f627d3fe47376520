"""Whether every kind of patient got every arm, in each sample."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from coda_spark.arrays import Additive, Floats, Ints
from coda_spark.data.samples import Sample
from coda_spark.data.survey import Survey
from coda_spark.inference.doubly_robust import Scores
from coda_spark.inference.lending import MIN_PATIENTS
from coda_spark.inference.rows import Rows
from coda_spark.learners.design_matrix import Design

_LEAST_EFFECTIVE_SHARE = 1 / 3
_IMBALANCE, _BEYOND_CHANCE = 0.25, 4  # in standard deviations, and in standard errors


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
    def of(found: Survey, sample: Sample) -> Scales:
        x = sample.training.x
        design = Design.of(x, found.encoding.is_text)
        return Scales(design, design.matrix(x).mean(axis=0))

    def __call__(self, rows: Rows, scores: Scores) -> Weighing:
        matrix = self.design.matrix(rows.x) - self.centre
        matrix = np.vstack([np.ones(len(rows)), matrix.T]).T
        given = (rows.arm == np.arange(scores.weights.shape[1])[:, None]).astype(float)
        weights, clipped = given * scores.weights.T, np.asfortranarray(scores.clipped)
        squares = (matrix**2).sum(axis=0), (weights**2).sum(axis=1)
        return Weighing(given @ matrix, weights @ matrix, *squares, clipped.sum(axis=0), int(clipped.any(axis=1).sum()))

    def report(self, found: Survey, weighing: Weighing) -> dict[str, Any]:
        names = np.array([name for name, _, _ in self.design.origins(found.settings.covariates)], object)
        rows, report = weighing.plain[:, 0], {}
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
    before, after = (float(max(each, key=abs)) for each in differences)
    return {"before": before, "after": after}


def about_overlap(found: Survey, sample: Sample, report: dict[str, Any], any_clipped: int) -> Iterator[str]:
    if any_clipped:
        action = "not clipped under the preset" if found.settings.preset else "clipped"
        yield (
            f"{sample.name}: {any_clipped:,} of {sample.rows:,} rows have a propensity near zero for some arm "
            f"({action}). Such patients hardly ever get that arm, so the interval understates the doubt."
        )
    for arm, each in report.items():
        if each["effective_rows"] < _LEAST_EFFECTIVE_SHARE * each["rows"]:
            yield (
                f"{sample.name}: overlap is poor in arm {arm!r}. A few rows carry most of the weight, and its "
                f"{each['rows']:,} rows have an effective sample size of {each['effective_rows']:,.0f}."
            )
    yield from _about_balance(sample, report)


def _about_balance(sample: Sample, report: dict[str, Any]) -> Iterator[str]:
    effective = sum(each["effective_rows"] for each in report.values())
    for arm, each in list(report.items())[len(report) == 2 :]:  # two arms mirror each other
        if not each["balance"]:
            continue
        after, name = max((abs(one["after"]), name) for name, one in each["balance"].items())
        variance = (
            (1 / each["effective_rows"] + 1 / (effective - each["effective_rows"])) * sample.rows / sample.patients
        )
        if after > max(_IMBALANCE, _BEYOND_CHANCE * variance**0.5):
            yield (
                f"{sample.name}: even after weighting, {name!r} differs by {after:.2f} standard deviations between "
                f"arm {arm!r} and the rest. With so little overlap, comparing them rests on the models."
            )
