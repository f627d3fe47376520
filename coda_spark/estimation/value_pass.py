"""The pass that sums, over all partitions, the moments from which the values of rules are calibrated."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from coda_spark.arrays import Additive, Bools, Floats, Ints
from coda_spark.estimation.confounding import confounding_terms
from coda_spark.estimation.moments import GroupedMoments, patients_with
from coda_spark.estimation.scored_rows import Scored, ScoredRows
from coda_spark.estimation.site_contrasts import Contrasts, ContrastSums, contrast_sums
from coda_spark.estimation.valuation import LeafSums, Summarised, Sums
from coda_spark.rules.exceptions import RuleWithExceptions, diversions_of
from coda_spark.rules.rule import Rule

ControlMoments = Sequence[Summarised]  # of one source: for a value, then for each gain. Empty if it is not to lend
SumRows = Callable[[str], list[Any]]  # passes over the scored rows of the named sample, for every request
Tally = Callable[[ScoredRows, Ints], list[Any]]  # sums a batch's rows, given their leaves


@dataclass(frozen=True)
class Assignment:
    """A rule as the executors apply it: it sorts scored rows into leaves, and each leaf has an arm."""

    leaf: Callable[[ScoredRows], Ints]  # -1 leaves a row out
    arms: tuple[int, ...]
    descriptions: tuple[str, ...]
    diversions: int = 0  # how many of the first leaves are exceptions

    @staticmethod
    def of(rule: Rule) -> Assignment:
        """Return the assignment of a rule over the features that were searched, with the fit's exceptions or none."""

        def leaf(rows: ScoredRows) -> Ints:
            if not isinstance(rule, RuleWithExceptions):
                return rule._leaf(rows.features)
            assert rows.routes is not None
            return rule._routed(rows.features, rows.routes)

        return Assignment(leaf, rule._leaf_arms(), rule._leaf_descriptions(), diversions_of(rule))

    def arm(self, rows: ScoredRows) -> Ints:
        """Return each row's arm. It means nothing for a row that is left out."""
        return np.array(self.arms)[self.leaf(rows)]


@dataclass(frozen=True)
class Request:
    """One value to estimate: of which rule, whether sources lend to it, and whether its gains are wanted too."""

    assignment: Assignment
    borrow: bool
    gains: bool = False
    rival: Assignment | None = None  # the value is then the difference from this one's
    net: bool = False  # of costs
    rule: Rule | None = None  # `assignment` as data that can be sent
    rival_rule: Rule | None = None  # likewise, `rival`
    for_all: int | None = None  # the arm, if `assignment` gives one to all who may get it
    subject: str = ""  # as a warning names this value
    tally: Tally | None = None  # more sums, of the primary's rows and their leaves
    contrasts: bool = False  # whether it is also wanted under "effects". The calibrator decides, and `borrow` too
    without: tuple[str, ...] = ()  # the sites that its rule was learned without, and at which alone it is valued
    at_sites: Mapping[str, Tally] = field(default_factory=dict)  # more sums of these samples, which have the outcome


class SampleSums(NamedTuple):
    """What the pass over one sample gives for each request."""

    values: list[list[Any]]  # the `Sums` of its value and gains. With an outcome, `LeafSums` come first
    contrasts: list[list[Contrasts]]
    at_sites: Sequence[Any] = ()  # what the sample's entry in `Request.at_sites` gave, if it has one


def shift_responses(primary: Scored, request: Request, units: Callable[[str], Floats]) -> list[Floats]:
    """Return L of `allowing_for_shifts`, for the value and each gain. A shift may differ in sign between arms."""
    leaf = request.assignment.leaf(primary.held)
    rows, arm = primary.held[leaf >= 0], np.array(request.assignment.arms)[leaf[leaf >= 0]]
    assert rows.shift_response is not None
    shift_response, each = np.abs(rows.shift_response[:, :, primary.columns.places[1:]]), np.arange(len(rows))
    own = shift_response[each, arm]

    def against(rival: Ints | int) -> Floats:
        return (own + shift_response[each, rival]) * (arm != rival)[:, None]

    targets = [own if request.rival is None else against(request.rival.arm(rows))]
    if request.gains:
        targets += [*map(against, range(shift_response.shape[1])), own]
    of_intermediate = np.vstack([units(name) for name in primary.columns.controls])
    return [(rows.mass @ target / rows.mass.sum())[:, None] * of_intermediate for target in targets]


@dataclass(frozen=True)
class ValuePass:
    """Sums one scored batch, for every request."""

    columns: Sequence[int]  # of the scores
    centre: float
    ends: tuple[float, float]
    costs: Floats  # of each arm, with the sign of a better outcome
    diversions: int  # of the fit's exceptions
    lot: Floats  # the share of each arm in the primary
    unvalued_sites: Bools | None = None  # as in `Dataset`

    def __call__(self, rows: ScoredRows, requests: Sequence[Request]) -> list[list[Sequence[Additive]]]:
        return [
            [self._sums(rows, each) if each.borrow or rows.outcome is not None else [] for each in requests],
            [self._contrasts(rows, each) if each.contrasts else [] for each in requests],
        ]

    def with_sites(self, rows: ScoredRows, requests: Sequence[Request], name: str) -> list[list[Any]]:
        """Return the same sums, and then for each request any that `at_sites` asks of this sample."""
        by_site = (
            each.at_sites[name](rows, self._valued_leaves(rows, each)[0]) if name in each.at_sites else []
            for each in requests
        )
        return [*self(rows, requests), list(by_site)]

    def _contrasts(self, rows: ScoredRows, request: Request) -> Sequence[ContrastSums]:
        leaf, _ = self._valued_leaves(rows, request)
        arm = np.array(request.assignment.arms)[leaf[leaf >= 0]]
        rival = None if request.rival is None else request.rival.arm(rows)[leaf >= 0]
        rows = replace(rows.only([0]), features=rows.features[:, :0])[leaf >= 0]
        return contrast_sums(rows, arm, rival, self.lot, gains=request.gains)

    def _sums(self, rows: ScoredRows, request: Request) -> list[Additive]:
        """Return the `Sums` of the value and then of each gain. In the primary, its `LeafSums` come first."""
        leaf, unvalued = self._valued_leaves(rows, request)
        rival = None if request.rival is None else request.rival.arm(rows)[leaf >= 0]
        rows = replace(rows.only(self.columns if request.borrow else [0]), features=rows.features[:, :0], early=None)
        rows = rows[leaf >= 0]
        leaf = leaf[leaf >= 0]
        costs = self.costs * request.net
        rows = rows.less(costs)
        targets = [rows.at(np.array(request.assignment.arms)[leaf])]
        if rival is not None:
            targets = [targets[0] - rows.at(rival)]
        if request.gains:
            care = np.zeros_like(targets[0])
            if rows.outcome is not None:
                care[:, 0] = rows.outcome - self.centre - costs[rows.given]
            # An arm for all is for all who may get it. Any controls serve, so theirs stay as a site would sum them.
            one_arm = rows.scores
            if rows.permitted is not None:
                one_arm = one_arm.copy(order="K")
                one_arm[:, :, 0] = rows.only([0]).as_permitted().scores[:, :, 0]
            targets += [targets[0] - other for other in (*one_arm.swapaxes(0, 1), care)]
        sums: list[Additive] = [Sums.of(each, rows.units, rows.group, rows.weight) for each in targets]
        if rows.outcome is None:
            return sums
        return [self._leaves(rows, request, leaf, [each[:, 0] for each in targets], rival, unvalued), *sums]

    def _valued_leaves(self, rows: ScoredRows, request: Request) -> tuple[Ints, Ints]:
        """Return each row's leaf, or -1 if the rule or its rival gives it a barred arm, and `LeafSums.unvalued`."""
        leaf, unvalued = request.assignment.leaf(rows), np.zeros(self.diversions + 1, np.int64)
        if self.unvalued_sites is not None and rows.site is not None:
            leaf = np.where(self.unvalued_sites[rows.site], -1, leaf)
        if rows.routes is None or rows.stranded is None:
            return leaf, unvalued
        unvalued[-1] = (rows.stranded & (leaf >= 0)).sum()
        leaf = np.where(rows.stranded, -1, leaf)
        for assignment in filter(None, (request.assignment, request.rival)):
            arm = assignment.arm(rows)
            at = np.flatnonzero((rows.permit(arm) != arm) & (leaf >= 0))
            unvalued += np.bincount(rows.routes[at, arm[at]], minlength=len(unvalued))
            leaf[at] = -1
        return leaf, unvalued

    def _leaves(
        self,
        rows: ScoredRows,
        request: Request,
        leaf: Ints,
        targets: Sequence[Floats],
        rival: Ints | None,
        unvalued: Ints,
    ) -> LeafSums:
        assert rows.weights is not None
        assert rows.given is not None
        assert rows.outcome is not None
        (score, *gains), assignment = targets, request.assignment
        arm = np.array(assignment.arms)[leaf]
        arms = rows.scores.shape[1]
        weights = rows.weights.T * rows.mass**2
        counts = np.bincount(leaf * arms + rows.given, minlength=len(assignment.arms) * arms).reshape(-1, arms)
        seen = rows.outcome if rows.seen is None else rows.seen
        kinds = np.vstack([~np.isnan(seen), seen == np.array(self.ends)[:, None]])
        followed = patients_with((kinds & (arm == rows.given)).T, rows.units)
        own = weights[arm, np.arange(len(rows))]

        def against(other: Ints) -> float:
            return float((own + weights[other, np.arange(len(rows))]) @ (arm != other))

        one_arm = [rows.permit(each) for each in range(arms)]
        squared_weights = np.array(
            [own.sum() if rival is None else against(rival), *map(against, one_arm), (own - rows.mass**2).sum()]
        )
        powers = _powers(rows.mass) @ _powers(score).T
        by_leaf = GroupedMoments.of(rows.only([0]).as_permitted().scores[:, :, 0], rows.units, leaf, rows.weight)
        confounding = GroupedMoments(0, {})
        if gains and rows.residual is not None:
            terms = confounding_terms(gains, rows.residual, rows.weights, rows.given, arm, one_arm)
            confounding = GroupedMoments.of(terms, rows.units, np.zeros(len(rows), np.int64), rows.weight)
        excepted = np.bincount(leaf[[] if rows.routes is None else rows.routes.max(axis=1) >= 0], minlength=len(counts))
        tallies = request.tally(rows, leaf) if request.tally else []
        return LeafSums(counts, by_leaf, followed, squared_weights, powers, confounding, unvalued, excepted, tallies)


def _powers(values: Floats) -> Floats:
    squares = values * values
    return np.array([np.ones(len(values)), values, squares, squares * values])
