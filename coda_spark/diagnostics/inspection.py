"""The sums that the guard and the overlap check take from each batch of scored rows, and what their totals show."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from coda_spark.arrays import Ints
from coda_spark.data.dataset import Dataset
from coda_spark.data.eligibility import Eligibility
from coda_spark.data.limits import MIN_PATIENTS
from coda_spark.data.rows import Rows
from coda_spark.diagnostics.baseline_sums import BaselineSums, BaselineTally
from coda_spark.diagnostics.guard.comparisons import Evidence, GuardBasis
from coda_spark.diagnostics.guard.link_check import with_link_verdict
from coda_spark.diagnostics.guard.verdicts import judge
from coda_spark.diagnostics.overlap import BalanceCheck, overlap_warnings
from coda_spark.diagnostics.small_levels import small_level_biases, small_level_warning
from coda_spark.estimation.doubly_robust import Scorer, Scores
from coda_spark.estimation.nuisance_training import trainer_for
from coda_spark.nuisance.cross_fitting import Trainer, at_given_arm
from coda_spark.policy.exceptions.conditions import described
from coda_spark.schemas.estimates import Distance, SourceReport
from coda_spark.schemas.settings import Settings

_SELDOM = 1 / 3  # of an arm's share
_MOST_ROWS = 20_000  # for distances. Training rows come in the order of their hashes, so the first are a random sample


@dataclass(frozen=True)
class Inspection:
    """What the guard and the overlap check found. Each table is by the name of a dataset that was scored."""

    sources: dict[str, SourceReport]
    overlap: dict[str, dict[str, Any]]
    clipped: dict[str, int]
    warnings: list[str]
    poor_overlap: dict[str, str]  # those of the warnings
    unjudged: dict[str, tuple[Evidence, dict[str, Distance]]]  # the primary's side, for each site that keeps its rows
    small_level_bias: float  # what categories with very small levels may leave; the intervals widen by it
    baseline: tuple[BaselineTally, BaselineSums]  # of the primary

    @property
    def lenders(self) -> list[str]:
        """The sources that the guard has let through."""
        return [name for name, report in self.sources.items() if report.used]

    @property
    def not_refused(self) -> list[str]:
        """The lenders, and the sources whose evidence is still to come."""
        return [*self.lenders, *self.unjudged]


@dataclass(frozen=True)
class Inspector:
    """Sums a batch of one sample. The primary has a basis for each source, and a source has its own."""

    balance: BalanceCheck
    bases: Sequence[GuardBasis]
    baseline: BaselineTally | None = None  # for the primary

    def __call__(self, rows: Rows, scores: Scores, units: Ints | None, permitted: Ints | None) -> list[Any]:
        by_source = zip(self.bases, scores.predictions, scores.evidence, strict=True)
        probed = [basis(ours.rows, ours.trained_outcome, evidence, units) for basis, ours, evidence in by_source]
        by_arm = self.baseline(rows, scores.propensity, scores.weights, units, permitted) if self.baseline else 0
        return [self.balance(rows, scores.weights, scores.clipped, permitted), by_arm, *probed]


def inspectors_for(datasets: Sequence[Dataset], brought: Sequence[GuardBasis], settings: Settings) -> list[Inspector]:
    bases = [GuardBasis.of(datasets[0], source, settings) for source in datasets[1:]]
    by_sample = zip(datasets, [[*bases, *brought], *([basis] for basis in bases)], strict=True)
    primary, *others = (Inspector(BalanceCheck.of(each.training.x, each.encoding), own) for each, own in by_sample)
    return [replace(primary, baseline=BaselineTally.of(datasets[0])), *others]


def inspect(
    datasets: Sequence[Dataset],
    scorer: Scorer,
    eligibility: Eligibility,
    inspectors: Sequence[Inspector],
    sums: Sequence[list[Any]],
    settings: Settings,
) -> Inspection:
    """Return the verdicts and the warnings. `sums` has the total of what each dataset's inspector returned."""
    biases = small_level_biases(datasets[0], scorer, settings)
    (_, by_arm, *primary_evidence), tally = sums[0], inspectors[0].baseline
    assert tally is not None
    inspection = Inspection({}, {}, {}, [], {}, {}, sum(biases.values()), (tally, by_arm))
    for place, apart in enumerate(_distances(datasets, scorer, trainer_for(settings, eligibility.encoding))):
        shared = scorer.nuisances.sources[place].shared
        if scorer.nuisances.sources[place].stand_in:
            inspection.unjudged[shared.name] = primary_evidence[place], apart
            continue
        *_, source_evidence = sums[1 + place]
        basis = inspectors[0].bases[place]
        verdict, warnings = judge(datasets, shared, basis, primary_evidence[place], source_evidence, settings)
        link = scorer.nuisances.sources[place].link
        verdict, more = with_link_verdict(
            verdict, shared.name, link, primary_evidence[place], source_evidence, settings
        )
        inspection.sources[shared.name] = replace(verdict, distances=apart)
        inspection.warnings.extend([*warnings, *more])

    for dataset, inspector, (balance_sums, *_) in zip(datasets, inspectors, sums, strict=True):
        report = inspector.balance.report(balance_sums)
        inspection.overlap[dataset.name] = report
        inspection.clipped[dataset.name] = balance_sums.any_clipped
        if dataset is datasets[0] or (scorer.estimator.quotes_controls and inspection.sources[dataset.name].used):
            unlikely = partial(_unlikely, datasets[0], dataset, scorer, eligibility, settings.mask_below)
            doubts = list(overlap_warnings(dataset, report, balance_sums.any_clipped, settings, unlikely))
            inspection.warnings.extend(doubts)
            inspection.poor_overlap.update((dataset.name, doubt) for doubt in doubts)
    inspection.warnings.extend(small_level_warning(*each) for each in biases.items())
    return inspection


def _unlikely(
    primary: Dataset, dataset: Dataset, scorer: Scorer, eligibility: Eligibility, mask_below: int, arm: int
) -> str:
    """Return, in words, the patients who may get this arm and seldom do."""
    rows, sources = dataset.training, {each.shared.name: each for each in scorer.nuisances.sources}
    if (permitted := eligibility.permitted(rows.x)) is not None:
        rows = rows[permitted[:, arm] == arm]
    if not len(rows):
        return ""
    chances = (
        sources[dataset.name].propensity(rows) if dataset.name in sources else scorer.predictions(rows).own_propensity
    )
    return described(primary, rows, chances[:, arm] < _SELDOM * chances[:, arm].mean(), mask_below)


def _distances(scored: Sequence[Dataset], scorer: Scorer, trainer: Trainer) -> list[dict[str, Distance]]:
    """Return, for each source, the distance between its model of each intermediate and the primary's.

    As in section 5 of the paper, it is a mean over the primary's patients. Each counts as far as the source has
    their like.
    """
    if not scorer.nuisances.sources:
        return []
    trainer = replace(trainer, folds=1)
    centres = scorer.nuisances.intermediate_centres
    samples = [sample.training[:_MOST_ROWS] for sample in scored]
    fitted = (at_given_arm(trainer.intermediates(rows, centres), samples[0]) for rows in samples)
    own = next(fitted)
    ours = scorer.predictions(samples[0])
    by_source = []
    for source in scorer.nuisances.sources:
        weights, _, theta = scorer.pair(ours, source, 0).evidence().swapaxes(0, 1)
        site = source.stand_in  # whose theta is its own already
        theirs = theta + (site.nuisances.intermediate_centres - centres) if site else next(fitted)
        apart = {}
        for at, name in enumerate(scored[0].encoding.intermediates):
            if samples[0].patients(weights[:, at] > 0) >= MIN_PATIENTS:
                square = float(np.average((theirs - own)[:, at] ** 2, weights=weights[:, at]))
                apart[name] = Distance(square**0.5, square / float(source.residual_variance[:, at].sum()))
        by_source.append(apart)
    return by_source
