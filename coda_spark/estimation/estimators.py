"""The kinds of `ValueEstimator`: which controls calibrate the primary's scores, and what each does otherwise.

The means of a control in the primary and in a source add up to zero, in expectation. Each kind states what it assumes
for that to hold. The symbols are those of `Pair`.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from coda_spark.arrays import Floats
from coda_spark.data.dataset import Dataset
from coda_spark.data.limits import MIN_PATIENTS
from coda_spark.estimation.calibration import Calibration, calibrate, calibrate_with_last
from coda_spark.estimation.controls import Pair
from coda_spark.estimation.moments import Summary
from coda_spark.estimation.valuation import Summarised, Sums
from coda_spark.nuisance.predictions import TINY, clip_for
from coda_spark.schemas.settings import Settings

ROBUST, EFFECTS = "robust", "effects"  # the rungs that every kind shows beside its own


@dataclass(frozen=True)
class ValueEstimator(ABC):
    """The controls of one estimator, and their calibration. To add a kind, subclass this and list it in `KINDS`."""

    quotes: str | None = None  # the rung that is the headline, if it is not this kind's own
    pools_outcome: bool = False  # whether each source's last control is that of `PooledOutcome`

    name: ClassVar[str]  # of its intervals in a result, and in a request to a site
    reads_sources = True
    shares_effects = True  # whether the sources' outcomes are read, and there is a rung for "effects"
    selects_controls = True  # if not, every control is kept, whether or not it pays for its noise
    assumes_like_covariates = False  # if so, r(X) is a constant, and the guard compares the covariates too

    # How the nuisance models are fitted.
    pools_rare_levels = True  # for a linear learner
    pools_propensity = False  # one model for the primary and a source together, in place of the source's own
    expects_cross_fitting = True
    clips_propensities = True
    corrects_models = True  # from every row, where they were trained on a sample
    trusts_stated_propensity = False  # even if many treatments are missing
    serves_remote_sites = True
    learns_link = True  # and moves the outcome model towards what all samples' intermediates predict

    # How the rule is searched.
    finds_exceptions = True  # kinds of patient who never got an arm
    screens_covariates = True
    splits_level_sets = True  # if not, a tree tests one level at a time, however rare
    rounds_thresholds = True
    searches_source_rows = True  # for a tree. If not, one constant for each arm stands in for them
    refines_linear_rules = True  # on all rows, above the row limit
    keeps_best_iteration = True  # and not the last, if the search does not settle

    @property
    def headline(self) -> str:
        """The name of the intervals that the result quotes."""
        return self.quotes or self.name

    @property
    def quotes_controls(self) -> bool:
        return self.quotes is None

    def control_count(self, intermediates: int) -> int:
        """Return the number of controls for each source."""
        return intermediates

    @property
    def link_count(self) -> int:
        """The number of controls that one more intermediate brings, such as the link."""
        return self.control_count(1) - self.control_count(0)

    @abstractmethod
    def controls(self, pair: Pair, residual: Floats) -> Floats:
        """Return z, as rows x arms x controls. `residual` is 1[A = a] (M - theta), as rows x arms x intermediates.

        The first controls are those of each intermediate in turn, and no later one may depend on `residual`.
        """

    def calibrate(self, sums: Sequence[Sums | Summarised], shares: Sequence[float] = ()) -> Calibration:
        """Return the calibrated mean of a score, from its sums in the primary and then in each source.

        If the sums are over these `shares` of the samples, beta is still that for the whole.
        """
        sums = [sums[0], *(_widened(source, len(sums[0].support) // len(sums[1:])) for source in sums[1:])]
        primary, *auxiliary = (sample.summary for sample in sums)
        for place, share in enumerate(shares[1:]):
            auxiliary[place] = replace(auxiliary[place], count=auxiliary[place].count * shares[0] / (share or 1))
        # A control that lives on a handful of patients would only erase their noise from the standard error.
        support = np.minimum(sums[0].support, [count for source in sums[1:] for count in source.support])
        if self.pools_outcome and auxiliary:
            return calibrate_with_last(primary, auxiliary, support >= MIN_PATIENTS, sums[0].support >= MIN_PATIENTS)
        return calibrate(primary, auxiliary, support >= MIN_PATIENTS, selects=self.selects_controls)

    def warnings(self, datasets: Sequence[Dataset]) -> Iterator[str]:
        """Yield what should be known of this estimator on these data."""
        yield from ()


def _widened(sums: Sums | Summarised, width: int) -> Sums | Summarised:
    """Return a source's moments with zeros for the last controls, which a site that keeps its rows may not have."""
    if not (more := width - len(sums.support)):
        return sums
    summary = sums.summary
    shares = {group: np.pad(share, (0, more)) for group, share in summary.shares.items()}
    return Summarised(Summary(summary.count, np.pad(summary.mean, (0, more)), shares), np.pad(sums.support, (0, more)))


class PrimaryAlone(ValueEstimator):
    """The mean of the primary's doubly robust scores. No source is read, so HE's intervals are these too."""

    name = "he"
    reads_sources = False

    def controls(self, pair: Pair, residual: Floats) -> Floats:
        return residual[:, :, :0]


class Heterogeneous(ValueEstimator):
    """HE, which assumes that E(M | X, A) is the same in both samples. Their covariates may differ.

    z = (N_j / n) 1[A = a] / pi_P (M - theta) (R - r) / ((1 - r) s_P^2 + r s_U^2)
    """

    name = "he"

    def controls(self, pair: Pair, residual: Floats) -> Floats:
        shared = pair.source.shared
        primary_noise, source_noise = np.maximum(pair.source.residual_variance, 1e-150)
        weight = pair.sampling_residual / ((1 - pair.r) * primary_noise + pair.r * source_noise)
        weight *= pair.informative / pair.ours.clipped_propensity[:, :, None]
        return shared.rows[pair.side] / sum(shared.rows) * weight * residual


class Homogeneous(ValueEstimator):
    """HO, which also assumes that the covariates have one distribution in both samples.

    z = (1[A = a] (M - theta) / pi_j, theta, mu) in the primary, and its negative in the source.
    """

    name = "ho"
    assumes_like_covariates = True

    def control_count(self, intermediates: int) -> int:
        return 2 * intermediates + 1

    def controls(self, pair: Pair, residual: Floats) -> Floats:
        ours, lends = pair.ours, pair.source.shared.lends
        theirs, clip = pair.shifted_propensity, clip_for(pair.source.shared.arm_share[1])[:, None]
        residual = pair.weighted(residual, np.maximum(theirs, clip) if pair.side else ours.clipped_propensity)
        # Where one sample hardly gives an arm, the other's residuals have nothing to be compared with.
        comparable = (theirs >= clip) & (ours.propensity >= ours.clipped_propensity)[:, :, None]
        comparable &= pair.in_primary[:, :, None] < 1 - TINY  # nor where a site has said that it has no such patients
        blocks = [
            residual * comparable * pair.informative,
            pair.theta * lends,
            (ours.outcome * lends.any(axis=1))[:, :, None],
        ]
        return (1 - 2 * pair.side) * np.concatenate(blocks, axis=2)


class _AsPublished(ValueEstimator):
    """What the paper's estimators share: every control is kept, and none of the later safeguards applies."""

    pools_rare_levels = expects_cross_fitting = clips_propensities = corrects_models = serves_remote_sites = False
    trusts_stated_propensity = True
    selects_controls = shares_effects = learns_link = False
    finds_exceptions = screens_covariates = splits_level_sets = rounds_thresholds = False
    searches_source_rows = refines_linear_rules = keeps_best_iteration = False

    def warnings(self, datasets: Sequence[Dataset]) -> Iterator[str]:
        if not all(dataset.complete for dataset in datasets):
            yield (
                "The paper fits its models on every row, and these were fitted on a sample. "
                "Raise row_limit to match it."
            )


class PaperPrimaryAlone(_AsPublished, PrimaryAlone):
    """The baseline that the paper compares its estimators with."""


class PaperHeterogeneous(_AsPublished):
    """The paper's HE: z = (N_j / n) (w_1 - w_0), in its notation."""

    name = "he"
    pools_propensity = True

    def controls(self, pair: Pair, residual: Floats) -> Floats:
        rows, r = pair.source.shared.rows, pair.in_primary[:, :, None]
        weight = rows[pair.side] / sum(rows) * (-1 / (1 - r) if pair.side else 1 / r)
        return weight * pair.weighted(residual, pair.propensity) * pair.informative


class PaperHomogeneous(_AsPublished):
    """The paper's HO: z = 1[A = a] (M - theta) / pi_j + theta in the primary, and its negative in the source."""

    name = "ho"
    assumes_like_covariates = True

    def controls(self, pair: Pair, residual: Floats) -> Floats:
        residual = pair.weighted(residual, pair.propensity if pair.side else pair.ours.clipped_propensity)
        return (1 - 2 * pair.side) * (residual + pair.theta) * pair.source.shared.lends


# By the setting method.
KINDS: dict[str, ValueEstimator] = {
    "primary": PrimaryAlone(ROBUST),
    "robust": Heterogeneous(ROBUST),
    "effects": Heterogeneous(EFFECTS),
    "he": Heterogeneous(),
    "ho": Homogeneous(),
}
_PAPER_KINDS: dict[str, ValueEstimator] = {
    "primary": PaperPrimaryAlone(ROBUST),
    "robust": PaperHeterogeneous(ROBUST),
    "he": PaperHeterogeneous(),
    "ho": PaperHomogeneous(),
}


def estimator_of(settings: Settings) -> ValueEstimator:
    """Return the estimator that the settings method and preset ask for."""
    return (_PAPER_KINDS if settings.preset == "paper" else KINDS)[settings.method]
