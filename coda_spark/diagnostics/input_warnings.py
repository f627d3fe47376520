"""What a fit counts in its input, and warns about. Nothing here changes a number."""

import math
from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from itertools import compress
from typing import Any

from scipy.special import chdtrc

from coda_spark.cells import loosely
from coda_spark.data.dataset import Dataset
from coda_spark.data.encoding import Encoding
from coda_spark.data.limits import MIN_PATIENTS
from coda_spark.data.outcome import UNKNOWN
from coda_spark.data.shared_intermediates import SharedIntermediates
from coda_spark.data.source import PRIMARY
from coda_spark.data.source_outcomes import BLANK, why_unused
from coda_spark.data.unknown_codes import absurd_values
from coda_spark.diagnostics.site_warnings import site_warnings
from coda_spark.estimation.estimators import estimator_of
from coda_spark.estimation.nuisance_training import shared_intermediates
from coda_spark.estimation.outcomes.outcome import Outcome
from coda_spark.schemas.settings import Settings

_FEW_PATIENTS = 100
_LONG_TAIL = 3  # levels that are seen once
_BEYOND_CHANCE = 4  # standard errors


def counts(dataset: Dataset) -> dict[str, Any]:
    """Return where every row of a source went."""
    profile = dataset.profile
    layout, copies = dataset.encoding.layout, sum(dataset.copies.values())
    return {
        "read": profile.read + profile.ineligible + dataset.source.filtered + copies,
        "filtered": dataset.source.filtered,
        **({"ineligible": profile.ineligible} if layout.eligible else {}),
        "missing_treatment": profile.missing_treatment,
        "missing_outcome": profile.missing_outcome,
        **({"zero_weight": profile.zero_weight} if "w" in layout.names else {}),
        **({"copies": copies} if copies else {}),
        "used": profile.used,
        "patients": dataset.patients,
        "training_rows": len(dataset.training),
        "arms": {arm: profile.labels["a"].levels[arm] for arm in dataset.encoding.arms},
        "missing": {
            layout.names[inner]: profile.missing(inner) for inner in (*layout.covariates, *layout.intermediates)
        },
    }


def data_warnings(datasets: Sequence[Dataset], outcome: Outcome, settings: Settings) -> Iterator[str]:
    """Yield every warning that needs no model. The datasets are as they were read, with the primary first."""
    primary, *sources = datasets
    if primary.patients < _FEW_PATIENTS:
        yield f"primary: {primary.patients} patients are too few for a dependable rule or interval. This is no finding."
    of_table = [each for each in sources if each.source.is_site]
    for dataset in datasets:
        if dataset is primary or not dataset.source.is_site:
            yield from _missing_row_warnings(dataset.name, [dataset])
        yield from _left_out_row_warnings(dataset)
        yield from site_warnings(dataset, settings.mask_below)
    yield from _missing_row_warnings("The table's other sites", of_table) if of_table else ()
    yield from outcome.warnings(primary)
    yield from _spelling_warnings(primary.encoding)
    for dataset in datasets:
        yield from odd_value_warnings(dataset)
    for source, shared in zip(sources, shared_intermediates(datasets), strict=True):
        lends = shared.lends.any()  # if so, a blank column is just the usual way to lack the outcome
        if source.has_outcome and not source.lacks_covariates:
            yield from outcome.warnings(source)
        elif (unused := why_unused(source)) and not source.lacks_covariates and not (unused == BLANK and lends):
            yield unused_outcome_warning(source.name, settings, unused)
        if source.lacks_covariates or not source.has_outcome or estimator_of(settings).quotes_controls:
            yield from lending_warnings(shared, source.lacks, source.profile.labels["a"].levels, primary.encoding)
        yield from _new_level_warnings(primary, source)
    yield from _setting_warnings(datasets, settings)


def unused_outcome_warning(source: str, settings: Settings, unused: str) -> str:
    return f"{source}: its outcome {settings.outcome!r} is not used, since {unused}"


def _left_out_row_warnings(dataset: Dataset) -> Iterator[str]:
    profile, weight = dataset.profile, dataset.encoding.layout.names.get("w")
    if profile.zero_weight:
        yield f"{dataset.name}: {profile.zero_weight:,} of {profile.read:,} rows are left out for a weight of 0."
    if weight is not None and profile.is_empty("w"):
        yield f"{dataset.name} has no weights in {weight!r}, so each of its rows counts once."
    for original, rows in dataset.copies.items():
        yield f"{dataset.name}: {rows:,} rows are left out because {original} has the same patients."


def _missing_row_warnings(name: str, datasets: Sequence[Dataset]) -> Iterator[str]:
    """One warning for these samples' rows without a treatment, and one for those without an outcome."""
    layout, read = datasets[0].encoding.layout, sum(each.profile.read for each in datasets)
    treatment, outcome = repr(layout.names["a"]), " or ".join(map(repr, layout.outcome.columns.values()))
    adjusted, dropped = Counter[str](), Counter[str]()
    for each in datasets:
        (dropped if each.untreated is None else adjusted)[treatment] += each.profile.missing_treatment
        adjusted[outcome] += each.profile.recording.total(UNKNOWN) * (each.has_outcome or each.name == PRIMARY)
        dropped[outcome] += each.profile.missing_outcome
    for column in filter(adjusted.__getitem__, (treatment, outcome)):
        yield (
            f"{name}: {adjusted[column]:,} of {read:,} rows lack {column}, and patients who are like them "
            "stand in for them. The result is biased if something that was not recorded decides who lacks it."
        )
    remedy = "" if layout.outcome.keeps_missing else ' missing_outcome = "adjust" allows for what is recorded of them.'
    for column in filter(dropped.__getitem__, (treatment, outcome)):
        yield (
            f"{name}: {dropped[column]:,} of {read:,} rows are left out because {column} is missing. "
            f"The result is biased if those patients differ from the rest.{remedy}"
        )


def odd_value_warnings(dataset: Dataset, told: Collection[str] = ()) -> Iterator[str]:
    """Yield a warning for each covariate or intermediate with absurd values, but those already `told` of."""
    layout = dataset.encoding.layout
    for inner in (*layout.covariates, *layout.intermediates):
        numbers = dataset.profile.numbers.get(inner)
        if numbers is None or layout.names[inner] in told or layout.missing_codes.get(inner) == ():
            continue
        if rows := absurd_values(numbers.tails, numbers.count):
            yield (
                f"{dataset.name}: {layout.names[inner]!r} is absurdly far from its other values in {rows:,} of "
                f"{dataset.rows:,} rows. If these are errors or other units, correct them, or list them in "
                "missing_codes. An empty list there says that they are real."
            )


def _spelling_warnings(encoding: Encoding) -> Iterator[str]:
    """Yield a warning for each category with levels that are spelt nearly alike. Such arms are refused."""
    for inner, levels in encoding.levels.items():
        if len(set(map(loosely, levels))) < len(levels):
            yield (
                f"{encoding.layout.names[inner]!r} has labels that differ only in case, spacing or encoding. "
                "They are kept apart: spell them alike if they mean the same."
            )


def lending_warnings(
    shared: SharedIntermediates,
    lacks: Mapping[str, Sequence[str]],
    arm_rows: Mapping[str, int],
    encoding: Encoding,
    min_count: int = 0,
) -> Iterator[str]:
    """Yield one warning of all that a source cannot lend. `min_count` is that of a site that keeps its rows."""
    arms, source = encoding.arms, shared.name
    fewest = max(min_count, MIN_PATIENTS)
    if covariates := lacks.get("covariates"):
        yield (
            f"{source} lends nothing to the value: it lacks {', '.join(map(repr, covariates))} of the covariates "
            "(absent, or missing in every row), and borrowing compares patients who are alike in all of them. "
            "Add what it lacks, under the primary's name, if the site has it."
        )
        return
    absent = lacks.get("intermediates", [])
    gaps = [
        f"{source} lends nothing for {name!r}: it lacks that intermediate (absent, or missing in every row)."
        for name in absent
    ]
    silent = shared.lends.sum(axis=1) == 0
    has_some = len(absent) < len(encoding.intermediates)
    for arm in compress(arms, silent & has_some):
        if arm in lacks.get("arms", []):
            gaps.append(f"{source} lends nothing for arm {arm!r}: it never gives that arm.")
        else:
            gaps.append(
                f"{source} lends nothing for arm {arm!r} ({arm_rows[arm]:,} rows): "
                f"both samples need {fewest} patients in the arm with an intermediate that varies."
            )
    for name, lends in zip(encoding.intermediates, shared.lends.T, strict=True):
        if name not in absent and (thin := list(compress(arms, ~lends & ~silent))):
            why = "too few patients have it, or differ in it" if min_count else "it is constant or mostly missing"
            gaps.append(f"{source} lends nothing for {name!r} in arms {thin}: {why}.")
    if gaps:
        yield " ".join(gaps)


def _new_level_warnings(primary: Dataset, dataset: Dataset) -> Iterator[str]:
    for inner, name in zip(primary.encoding.layout.covariates, primary.encoding.covariates, strict=True):
        if inner in dataset.profile.labels:
            ours = primary.profile.labels[inner].levels
            theirs = dataset.profile.labels[inner].levels
            unseen = sum(rows for level, rows in theirs.items() if level not in ours)
            if unseen > _unseen_by_chance(ours, theirs.total()):
                yield (
                    f"{dataset.name}: {unseen:,} rows have a category of {name!r} that the primary lacks. "
                    "Check that both spell their categories alike."
                )


def _unseen_by_chance(levels: Counter[str], new_rows: int) -> float:
    """A long list of codes is never seen whole. New levels are about as frequent as those seen once (Good-Turing)."""
    once = sum(rows == 1 for rows in levels.values())
    if once < _LONG_TAIL:
        return 0.0
    expected = once * new_rows / levels.total()
    return expected * (1 + _BEYOND_CHANCE * math.sqrt(2 / once + 1 / max(expected, 1)))


def _setting_warnings(datasets: Sequence[Dataset], settings: Settings) -> Iterator[str]:
    primary, estimator = datasets[0], estimator_of(settings)
    if settings.folds == 1 and estimator.expects_cross_fitting:
        yield "With folds = 1 nothing is cross-fitted, and flexible learners make the interval too narrow."
    yield from estimator.warnings(datasets)
    if settings.learners.sampling == "paper" and not estimator.assumes_like_covariates and datasets[1:]:
        yield "The preset's forest predicts the rows that trained it, so the interval can miss by a wide margin."
    if known := _mean_known_propensities(primary, settings):
        shares = {arm: rows / primary.rows for arm, rows in primary.profile.labels["a"].levels.items()}
        statistic = primary.patients * sum((shares[arm] - known[arm]) ** 2 / known[arm] for arm in known)
        if chdtrc(len(known) - 1, statistic) < 0.001:
            yield f"primary: the arms of {settings.treatment!r} do not occur at the rates in learners.propensity."


def _mean_known_propensities(primary: Dataset, settings: Settings) -> Mapping[str, float] | None:
    if settings.weight is not None:  # the arms may have been sampled at different rates
        return None
    means = {arm: primary.profile.numbers[inner].mean for inner, arm in primary.encoding.layout.chances.items()}
    rest = 1 - sum(means.values())
    return {arm: means.get(arm, rest) for arm in primary.encoding.arms} if means else settings.learners.fixed_propensity
