"""The average effects, survival curves and subgroups of a result, from the same valuing pass as its rule."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from coda_spark.arrays import Floats
from coda_spark.data.limits import fewest_shown
from coda_spark.diagnostics.checked_scores import CheckedScores
from coda_spark.diagnostics.subgroups import GroupEstimates
from coda_spark.estimation.average_effects import average_effects, through_gains
from coda_spark.estimation.group_sums import GroupSums, SubgroupPass
from coda_spark.estimation.inference import Inference
from coda_spark.estimation.survival import survival
from coda_spark.estimation.valuation import Valuation
from coda_spark.estimation.value_pass import Request
from coda_spark.policy.optimism import Optimism
from coda_spark.schemas.averages import Grouping, Subgroup
from coda_spark.schemas.json_files import Json


def by_subgroup(requests: Sequence[Request], scores: CheckedScores, inference: Inference) -> list[Request]:
    """Return the requests with the first, which is for the rule, summed in each subgroup and leaf too."""
    ours, *others = requests
    sizes = [len(each.groups) for each in scores.dividers]
    with_gains = sum(each.kind == "covariate" for each in scores.dividers) * ours.gains
    return [replace(ours, tally=SubgroupPass(sizes, with_gains, ours.assignment.arms, inference.centre)), *others]


@dataclass(frozen=True)
class Averages:
    """Builds the fields of a `Result` that are not about the rule as a whole."""

    by_arm: Sequence[Valuation]  # the answers to `arm_requests`
    final: Valuation  # the answer to the first of `by_subgroup`
    scores: CheckedScores
    inference: Inference
    optimism: Optimism | None
    in_sample: bool  # these rows chose the rule, and its optimism is not known. Its leaves and gains are then left out
    mask_below: int

    def fields(self, *, as_permitted: bool) -> Json:
        by_arm, curves = self.by_arm, self.scores.scored[0].curves
        if self.scores.scorer.estimator.quotes_controls and not by_arm[0].value.beta.size:  # no source was asked
            by_arm = through_gains(by_arm, self.final)
        return {
            "average_effects": average_effects(by_arm, self.inference, as_permitted=as_permitted),
            "survival": survival(curves, self.by_arm, self.inference, self._fewest) if curves else None,
            "subgroups": [*self._by_divider(), *self._by_leaf()],
        }

    @property
    def _fewest(self) -> int:
        return fewest_shown(self.mask_below)

    def _estimates(self, sums: GroupSums) -> GroupEstimates:
        return GroupEstimates(sums, self.inference, self.by_arm[0].value.model_bias, self._fewest)

    def _by_divider(self) -> Iterator[Grouping]:
        for_effects, for_gains = self.final.leaves.tallies
        for place, (divider, sums) in enumerate(zip(self.scores.dividers, for_effects, strict=False)):
            estimates = self._estimates(sums)
            groups = estimates.subgroups(divider.groups)
            if place < len(for_gains) and not self.in_sample:
                gains = estimates.gains(for_gains[place], self._optimism_of_gains(place, len(groups)))
                by_group = zip(groups, for_gains[place].patients[:, 0].tolist(), gains, strict=True)
                groups = [replace(group, valued=patients, gains=gain) for group, patients, gain in by_group]
            shown = [each for each in groups if each.patients or each.valued or each.name == divider.name]
            if divider.kind == "covariate" or any(each.contrasts for each in shown):
                tests = estimates.interactions(groups)
                yield Grouping(divider.name, divider.kind, shown, tests, list(divider.covariates))

    def _by_leaf(self) -> Iterator[Grouping]:
        sums = self.final.leaves.tallies[0][-1]
        if self.in_sample or np.count_nonzero(sums.rows) < 2:
            return
        estimates = self._estimates(sums)
        leaves: list[Subgroup] = estimates.subgroups(self.final.leaf_descriptions, self._optimism_in_leaves(sums))
        # A search picks the leaves that differ most, so a test of whether they differ would nearly always reject.
        tests = [] if self.optimism else estimates.interactions(leaves)
        yield Grouping("the rule's leaves", "leaves", [each for each in leaves if each.patients], tests)

    def _optimism_of_gains(self, divider: int, groups: int) -> Floats:
        """Return that of the gain over each arm and over the care given, as groups x gains."""
        arms = len(self.by_arm)
        if not (optimism := self.optimism):
            return np.zeros((groups, arms + 1))
        assert optimism.rows.subgroup is not None
        group, rivals = optimism.rows.subgroup[:, divider], [np.full(len(optimism.rows), arm) for arm in range(arms)]
        return np.array(
            [[optimism.of_gain(rival, group == each) for rival in (*rivals, None)] for each in range(groups)]
        )

    def _optimism_in_leaves(self, sums: GroupSums) -> Floats:
        """Return how far each arm's mean is too high, as leaves x arms. The mean of the arms was not chosen."""
        of_benefits = np.zeros(sums.means.shape)
        for leaf, arm in np.argwhere(sums.patients[:, 1:] >= self._fewest).tolist():
            if self.optimism and arm != self.final.leaf_arms[leaf]:
                dilution = self.final.leaves.given[leaf].sum() / sums.rows[leaf]  # by patients who have no choice
                of_benefits[leaf, arm] = dilution * self.optimism.of_leaf(leaf, arm)
        return self.inference.sign * (of_benefits.mean(axis=1, keepdims=True) - of_benefits)
