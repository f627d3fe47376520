"""The link as a second request sends it. A site may pass it over, and its reply then has the usual sums alone.

It is not cross-fitted, since the differences between folds would tell of few patients. It has few terms, each of which
paid a high price, so it flatters the primary's rows little.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from coda_spark.arrays import Floats, Ints
from coda_spark.data.dataset import Dataset
from coda_spark.data.limits import fewest_shown
from coda_spark.data.rows import Rows, one_row_each
from coda_spark.data.shared_intermediates import SharedIntermediates
from coda_spark.estimation.link_training import LinkTrainer, mean_of, unshifted
from coda_spark.estimation.nuisance_training import trainer_for
from coda_spark.federation.fields import Part, coefficients, numbers, place_among
from coda_spark.federation.site_summary import SiteSummary
from coda_spark.nuisance.learners.link_curve import UNLIMITED, Curve, fewest_between_knots
from coda_spark.nuisance.learners.terms import Term
from coda_spark.nuisance.link import Link, LinkModels
from coda_spark.schemas.settings import Settings

_MOST_TERMS = 40
_NEARLY_ALL = 0.98  # of an arm, who have an intermediate


class _Term(Part):
    shape: Literal["line", "bend", "step", "product"]
    column: Annotated[int, place_among("intermediates")]
    other: Annotated[int, place_among("intermediates")]
    knot: Annotated[float, coefficients()]
    by_arm: Annotated[Floats, coefficients("arms")]


class _Sum(Part):
    constant: Annotated[Floats, coefficients("arms")]
    terms: list[_Term] = Field(max_length=_MOST_TERMS)

    @staticmethod
    def of(curve: Curve) -> _Sum:
        """Each of the curve's axes must be one intermediate."""
        place = np.abs(curve.axes).argmax(axis=0)
        terms = [
            _Term.model_construct(
                shape=term.shape, column=place[term.column], other=place[term.other], knot=term.knot, by_arm=by_arm
            )
            for term, by_arm in zip(curve.terms, curve.by_arm[1:], strict=True)
        ]
        return _Sum(constant=curve.by_arm[0], terms=terms)

    def on(self, blank: Curve) -> Curve:
        terms = [Term(each.shape, each.column, each.other, each.knot) for each in self.terms]
        return blank.with_terms(terms, np.array([self.constant, *(each.by_arm for each in self.terms)]))


class LinkMessage(Part):
    """g, of the intermediates less the site's centres, and its mean, of the site's theta."""

    centre: Annotated[Floats, numbers("intermediates", rounds=True)]
    per_unit: Annotated[Floats, numbers("intermediates", least=0, rounds=True)]
    limits: Annotated[Floats, coefficients(2, "intermediates")]
    curve: _Sum
    mean: _Sum
    residual_variance: Annotated[float, numbers(least=0, rounds=True)]
    steepness: Annotated[Floats, numbers("intermediates", least=0, rounds=True)]

    @staticmethod
    def of(
        settings: Settings, primary: Dataset, rows: Rows, theta: Floats, shared: SharedIntermediates, site: SiteSummary
    ) -> LinkMessage | None:
        """Return the link, if there is one. `rows` are like the site's, and `theta` is the site's in their own arms."""
        trainer, fewest = replace(trainer_for(settings, primary.encoding), folds=1), fewest_shown(settings.mask_below)
        links = LinkTrainer(trainer, primary.training, unshifted(settings), fewest)
        if not (curves := links.curves(shared.lends, site.centres)):
            return None
        # The site has not said how its gaps go together, so how many have g is known only if one column has them.
        curve, reads = curves[0], curves[0].reads
        present = np.asarray(~np.isnan(rows.m[:, reads]).any(axis=1))
        if (shared.observed.min(axis=(0, 1))[reads] < _NEARLY_ALL).sum() > 1 or rows.patients(present) < fewest:
            return None
        rows, theta = replace(rows, m=rows.m - site.centres)[present], theta[present]
        mean = mean_of(_unlimited(curve), replace(rows, y=curve(rows.m, rows.arm)), theta, fewest)
        steps = np.sqrt(site.residual_variance)
        moves = LinkModels([curve], [mean]).moves(rows, rows.m, steps).mean(axis=0)
        return LinkMessage(
            centre=curve.centre * reads,
            per_unit=curve.axes.sum(axis=1),
            limits=curve.limits @ (curve.axes != 0).T,
            curve=_Sum.of(curve),
            mean=_Sum.of(mean),
            residual_variance=float(np.mean((curve(rows.m, rows.arm) - mean(theta, rows.arm)) ** 2)),
            steepness=moves / np.where(steps > 0, steps, np.inf),
        )

    def models(self) -> LinkModels:
        """Lines are never cut off, and are their own mean. A sum would else differ from M's by the few beyond."""
        blank = Curve(self.centre, np.diag(self.per_unit), self.limits, (), np.zeros((1, 1)))
        curve = self.curve.on(blank)
        if not curve.bends.any():
            return LinkModels([_unlimited(curve)], [_unlimited(curve)])
        return LinkModels([curve], [_unlimited(self.mean.on(blank))])

    def link(self, shared: SharedIntermediates, site: SiteSummary) -> Link:
        models, variance = self.models(), np.full((2, 1), self.residual_variance)
        lends = models.acts & shared.lends[:, models.reads].all(axis=1)
        observed = shared.observed[:, :, models.reads].prod(axis=2, keepdims=True)
        of_g = replace(shared, lends=lends[:, None], observed=observed, variance=np.ones(1))
        return Link(models, of_g, variance, np.tile(site.residual_variance, (len(lends), 1)), self.steepness)

    def sets_few_apart(self, rows: Rows, cells: Ints, site: SiteSummary, min_count: int) -> bool:
        """Return whether its sums, less those of the intermediates, could rest on a few of the site's `rows`."""
        models, counted = self.models(), one_row_each(rows.unit)
        (curve,), (mean,), arm, m = models.curves, models.means, rows.arm[counted], rows.m[counted] - site.centres
        if not curve.bends.any():
            return False
        theta = theta_at(site, cells[counted], arm)
        present = ~np.isnan(m[:, curve.reads]).any(axis=1)
        for which in np.flatnonzero(models.acts & site.coverage.enough[:, curve.reads].all(axis=1)).tolist():
            ours = present & (arm == which)
            for each, at in ((curve, m[ours]), (mean, theta[ours])):
                terms = [term for term, by_arm in zip(each.terms, each.by_arm[1:], strict=True) if by_arm[which]]
                if fewest_between_knots(terms, each.along(at)) < min_count:
                    return True
            if _patients_off_line(curve(m[ours], which), m[ours][:, curve.reads]) < min_count:
                return True
        return False


def theta_at(site: SiteSummary, cells: Ints, arm: Ints) -> Floats:
    """Return the site's models of the intermediates in each row's own arm, as rows x intermediates."""
    return np.array([each.model.at(cells)[np.arange(len(arm)), arm] for each in site.intermediates]).T


def _unlimited(curve: Curve) -> Curve:
    return replace(curve, limits=np.full(curve.limits.shape, UNLIMITED) * [[-1], [1]])


def _patients_off_line(g: Floats, m: Floats) -> float:
    """Return how many patients, in effect, carry what g has beyond a line in `m`, or infinity for nothing."""
    basis = np.column_stack([np.ones(len(g)), m / np.maximum(m.std(axis=0), 1e-300)])
    left = g - basis @ np.linalg.lstsq(basis, g, rcond=None)[0]
    if np.abs(left).max() <= 1e-12 * np.abs(g).max():
        return np.inf
    squares = (left / np.abs(left).max()) ** 2
    return float(squares.sum() ** 2 / (squares**2).sum())
