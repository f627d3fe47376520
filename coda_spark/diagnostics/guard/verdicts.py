"""The guard's decision: whether a source may lend, and what is said of one that may not."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import compress

from coda_spark.data.dataset import Dataset
from coda_spark.data.limits import MIN_PATIENTS
from coda_spark.data.shared_intermediates import SharedIntermediates
from coda_spark.diagnostics.guard.comparisons import Evidence, GuardBasis, checks
from coda_spark.errors import SourceRefused
from coda_spark.estimation.estimators import EFFECTS, estimator_of
from coda_spark.schemas.estimates import Check, SourceReport
from coda_spark.schemas.settings import Settings


def judge(
    datasets: Sequence[Dataset],
    shared: SharedIntermediates,
    basis: GuardBasis,
    primary: Evidence,
    source: Evidence,
    settings: Settings,
) -> tuple[SourceReport, list[str]]:
    """Return whether the source of `shared` may lend, and any warning. `datasets` are all that were scored."""
    encoding = datasets[0].encoding
    made = checks(basis, primary, source, encoding, settings.max_shift)
    reach = int(primary.compared.max())
    passed = all(check.passed for check in made.values())
    used = reach >= MIN_PATIENTS and (passed or not settings.guard)

    estimator = estimator_of(settings)
    thinned = not estimator.corrects_models and not all(dataset.complete for dataset in datasets)
    where = "" if estimator.quotes_controls else f' under method = "{estimator.name}"'
    warnings = list(_about_checks(shared.name, made, where, used=used, thinned=thinned))
    if reach < datasets[0].patients / 10:
        warnings.append(
            f"{shared.name} can lend to only {reach:,} primary patients: its own are unlike the primary's, "
            "or the intermediates are missing or follow exactly from the covariates."
        )
    by_arm = zip(encoding.arms, shared.lends, strict=True)
    lends = {arm: list(compress(encoding.intermediates, lent)) for arm, lent in by_arm if used}
    is_told = warnings and estimator.headline != EFFECTS  # under which levels may differ, and nothing is refused
    return SourceReport(used, lends, made), [" ".join(warnings)] if is_told else []


def _about_checks(name: str, made: dict[str, Check], where: str, *, used: bool, thinned: bool) -> Iterator[str]:
    for subject, check in made.items():
        if check.passed:
            continue
        verdict = f"It lends nothing to the value{where}."
        if used:
            verdict = "With guard off it is used anyway, so the interval may be wrong."
        if check.p_value is None:
            yield f"{name}: its {subject} could not be checked against the primary's ({check.detail}). {verdict}"
            continue
        remedy = 'Use method = "he", which allows for that.' if subject == "covariates" else "Check units and timing."
        if thinned and subject == "intermediates":
            remedy += " A small difference may also come from the models' error, which the paper's preset leaves."
        chance = "p < 1e-12" if check.p_value < 1e-12 else f"p = {check.p_value:.2g}"
        yield f"{name} failed the check for comparable {subject}: {check.detail} ({chance}). {verdict} {remedy}"


def require_sources(reports: Mapping[str, SourceReport]) -> None:
    """Raise `SourceRefused` for the first of these sources that may not lend."""
    for source, report in reports.items():
        if not report.used:
            failed = [
                f"it failed the check of {name} ({it.detail})" for name, it in report.checks.items() if not it.passed
            ]
            cause = "; ".join(failed) or "it has too little in common with the primary, or did not answer"
            if report.has_outcome and not report.checks:
                cause = 'it has only the outcome to lend, which takes method = "effects"'
            if report.unused_outcome and not failed:
                cause = f"its outcome is not used, since {report.unused_outcome.rstrip('.')}"
            if covariates := report.lacks.get("covariates"):
                cause = f"it lacks {', '.join(map(repr, covariates))} of the covariates"
            raise SourceRefused(
                f"{source} cannot lend, and require_sources is on: {cause}. "
                "Mend that source, leave it out, or set require_sources = false to go on without it."
            )
