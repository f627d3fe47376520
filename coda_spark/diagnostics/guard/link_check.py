"""The guard's check of a curved link, whose mean turns on more than the intermediates' means."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import compress

import numpy as np
from scipy.special import chdtrc

from coda_spark.data.limits import MIN_PATIENTS
from coda_spark.diagnostics.guard.comparisons import CHECK_FROM, Evidence
from coda_spark.diagnostics.guard.wald_tests import compare_intermediates
from coda_spark.estimation.scored_rows import Scored, ScoredRows
from coda_spark.nuisance.link import Link
from coda_spark.schemas.estimates import Check, SourceReport
from coda_spark.schemas.settings import Settings

_LEVEL = 0.04
_SPREAD_SHARE = 0.75  # of that level. Assays differ most often in their noise, and one test of that has most power


def with_link_verdict(
    report: SourceReport, name: str, link: Link | None, primary: Evidence, source: Evidence, settings: Settings
) -> tuple[SourceReport, list[str]]:
    """Return the source's report with what became of its link, and any warning. A failure costs the link alone."""
    if link is None or not report.used or not link.models.bends.any():
        return report, []
    names = list(compress(settings.intermediates, link.models.bends))
    check = _check(primary, source, names)
    is_used = check.passed or (not settings.guard and min(primary.compared[-2], source.compared[-2]) >= MIN_PATIENTS)
    return replace(report, curve=check, curved=names if is_used else []), list(_warnings(name, check, is_used=is_used))


def is_link_refused(report: SourceReport) -> bool:
    return report.curve is not None and not report.curved


def without_refused_links(primary: Scored, reports: Mapping[str, SourceReport], places: range) -> Scored:
    """Return the primary with zeros for each refused link's controls, so that no calibration or search uses them."""
    runs = (primary.columns.controls[name] for name, report in reports.items() if is_link_refused(report))
    columns = [run[place] for run in runs for place in places]

    def zeroed(rows: ScoredRows) -> ScoredRows:
        scores = rows.scores.copy(order="K")
        scores[:, :, columns] = 0
        return replace(rows, scores=scores)

    return replace(primary, table=primary.table.mapped(zeroed), held=zeroed(primary.held)) if columns else primary


def _check(primary: Evidence, source: Evidence, names: Sequence[str]) -> Check:
    """The last two entries of the evidence are of g, and of the spread."""
    of_g, of_spread = (primary + source).gaps[-2:]
    if min(primary.compared[-2], source.compared[-2]) < CHECK_FROM or not of_g.squares[:, 0].any():
        return Check(False, None, None, f"too few patients can be compared: the check needs {CHECK_FROM} of each")
    listed, finding = ", ".join(map(repr, names)), compare_intermediates({0: of_g})
    total, variance = of_spread.total[:, 0].sum(), of_spread.between_arms.sum()
    p_spread = chdtrc(1, total**2 / variance) / _SPREAD_SHARE if variance > 0 else np.inf
    p_curve = finding.p_value / (1 - _SPREAD_SHARE)
    if p_spread <= p_curve:
        difference, subject = float(-total / of_spread.lever[:, 0].sum()), f"variance of {listed}"
        unit = "times the two samples' own"
    else:
        difference, unit = finding.difference, "standard deviations of the outcome"
        subject = f"{'mean' if finding.direction is None else 'slope'} of the outcome that follows from {listed}"
    detail = (
        f"given the covariates, its {subject} is {'higher' if difference > 0 else 'lower'} by {abs(difference):.3g}"
    )
    p_value = float(min(p_spread, p_curve, 1))
    return Check(p_value >= _LEVEL, p_value, difference, f"{detail} {unit}")


def _warnings(name: str, check: Check, *, is_used: bool) -> Iterator[str]:
    if check.passed or (check.p_value is None and not is_used):
        return
    verdict = "It lends the intermediates' means, and not the curve. Check that both measure alike."
    if is_used:
        verdict = "With guard off the curve is used anyway, so the interval may be wrong."
    yield f"{name} failed the check of the outcome's curve in the intermediates: {check.detail}. {verdict}"
