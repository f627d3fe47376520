"""The optimism of a learned rule: how much better it looks on the rows that chose it than it is.

The search is repeated on a random half of the patients, and the rule that it finds is valued on that half and on the
other. The mean difference is the optimism of a search of half the size. Counted in standard errors, that is the
optimism of the whole search too if there is nothing to find, and more than it otherwise. So it errs on the safe side.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import islice
from typing import NamedTuple

import numpy as np

from coda_spark.arrays import Bools, Floats, Ints
from coda_spark.estimation.scored_rows import ScoredRows, patient_numbers
from coda_spark.estimation.valuation import Valuation
from coda_spark.estimation.value_pass import Assignment
from coda_spark.policy.effects.stand_in_rows import StandInRows
from coda_spark.policy.half_searches import HalfSamples
from coda_spark.policy.halves import CELLS, THOROUGH, cell_of_scored, halves_of
from coda_spark.policy.learned import Learned
from coda_spark.policy.learners.base import PolicyLearner
from coda_spark.policy.learning import LearnedRule
from coda_spark.rules.rule import Rule

_UNMEASURED = 2.5  # standard errors, for a choice that no half makes again. That is about what a search of noise shows
_AMONG_ARMS = 400  # halves, which need no search


class _Choices(NamedTuple):
    """The rules that the halves chose. Halves that chose the same arm for all are taken together."""

    earned: Floats  # choices x rows: the score under it
    sides: np.ndarray  # choices x rows: how many of its halves a row is in, less how many it is outside
    halves: np.ndarray  # how many made each choice
    turns: Sequence[int] = ()  # for a rule that personalises, the place of each among the `others`


@dataclass(frozen=True)
class Optimism:
    """A rule, and its like from each half. Amounts are in the outcome's units, and positive whatever `direction` is."""

    search: LearnedRule
    rule: Rule
    others: Sequence[Rule]  # from each of `halves_of(seed)` in turn
    share: float  # as in `HalfSamples`
    lent: Mapping[str, float] = field(default_factory=dict)  # the sources' shares, if the estimate pools their outcomes
    choosers: Mapping[str, float] = field(default_factory=dict)  # their shares in the average effect that was searched

    @staticmethod
    def of(search: LearnedRule, halves: HalfSamples, pick: Callable[[Learned], Rule] | None = None) -> Optimism:
        """Returns the optimism of the printed rule, or of another that `pick` takes from a search's findings."""
        if pick is None or pick(search.final) == search.final.rule:
            others = [each.rule for each in halves.learned[: halves.for_optimism]]
            choosers = {name: each.average for name, each in search.final.outcome_shares.items() if pick is None}
            return Optimism(search, search.final.rule, others, halves.share, choosers=choosers)
        return Optimism(search, pick(search.final), list(map(pick, halves.learned[:THOROUGH])), halves.share)

    def corrected(self, valuation: Valuation, rival: Callable[[ScoredRows], Ints] | None = None) -> Valuation:
        """Returns the rule's value and gains less their optimism, on every rung.

        With a `rival`, the value is a gain over the arms that it gives the rows.
        """
        rungs = {name: self._behind(each)._less(each, rival) for name, each in valuation.rungs.items()}
        return replace(self._behind(valuation)._less(valuation, rival), rungs=rungs)

    def pooling(self, lent: Mapping[str, float]) -> Optimism:
        """Returns the optimism of a mean in which these sources have these shares, and the primary has the rest.

        Their outcomes helped to choose the rule. A site that keeps its rows is measured on their stand-ins. Any other
        source is taken to be as optimistic as those that are measured, since no row counts for more in the search than
        one of the primary's.
        """
        measured = {*self.search.sites, *self._stand_ins}
        at_hand = {name: share for name, share in lent.items() if name in measured and share > 0}
        absent = sum(lent.values()) - sum(at_hand.values())
        at_hand = {name: share / max(1 - absent, sum(at_hand.values())) for name, share in at_hand.items()}
        key = tuple(at_hand.items())
        return self._pooled.setdefault(key, replace(self, lent=at_hand)) if at_hand else self

    @cached_property
    def _pooled(self) -> dict[object, Optimism]:
        return {}

    def _behind(self, valuation: Valuation) -> Optimism:
        """Returns the optimism of the rows behind a valuation. Its value and gains share them much alike."""
        by_fit = [fit.lent for fit in (valuation.value, *valuation.differences) if fit.lent]
        names = sorted({name for lent in by_fit for name in lent})
        return self.pooling({name: sum(lent.get(name, 0) for lent in by_fit) / len(by_fit) for name in names})

    def _less(self, valuation: Valuation, rival: Callable[[ScoredRows], Ints] | None) -> Valuation:
        rows, sign = self.rows, self.search.learner.settings.sign
        over_arms = [self.of_gain(np.full(len(rows), arm)) for arm in range(rows.scores.shape[1])]
        # The mean of the arms was not chosen, so the value has the optimism of the gain over that.
        value = float(np.mean(over_arms)) if rival is None else self.of_gain(rival(rows))
        gains = [*over_arms, self.of_gain(None) if self._personalises else value] if valuation.differences else []
        fits = zip([valuation.value, *valuation.differences], [value, *gains], strict=True)
        first, *differences = (replace(fit, optimism=sign * amount) for fit, amount in fits)
        return replace(valuation, value=first, differences=differences)

    def of_gain(self, rival: Ints | None, among: Bools | None = None) -> float:
        """Returns the optimism of the gain over an arm for each row, or with None over the care that was given.

        With `among`, it is the mean gain of those rows.
        """
        kept = np.ones(len(self.rows), bool) if among is None else among
        mass = self.rows.mass * kept
        if not mass.any():
            return 0.0
        theirs = self._given_care if rival is None else self._earned(rival)
        gain = (self._earned(self._arms) - theirs) * kept
        earned = self._choices.earned
        errors = self._in_errors((earned - self._by_lot) * kept, (earned - theirs) * kept, mass)
        amount = errors * float(self._spread(gain[None], mass)[0] / mass.sum()) * self._scale
        if not self._personalises and rival is not None and not np.ptp(rival):
            # An arm that leads by chance is no likelier to be the worse for it.
            return min(amount, max(float(gain.sum() / mass.sum()), 0.0))
        return amount

    def of_leaf(self, leaf: int, rival: int) -> float:
        """Returns the optimism of a leaf's benefit over an arm. Each half answers with its leaf that is most alike."""
        rows, ours = self.rows, self._assignment(self.rule)
        inside, arm = ours.leaf(rows) == leaf, ours.arms[leaf]
        if not self._personalises:
            return self.of_gain(np.full(len(rows), rival), inside)
        if not inside.any():
            return 0.0
        alike = np.zeros((len(self._choices.turns), len(rows)), bool)
        for place, turn in enumerate(self._choices.turns):
            theirs = self._assignment(self.others[turn])
            their_leaf, count = theirs.leaf(rows), len(theirs.arms)
            both = np.bincount(their_leaf[inside], minlength=count)
            overlap = both / (np.bincount(their_leaf, minlength=count) + inside.sum() - both)
            if (overlap := overlap * np.equal(theirs.arms, arm)).any():
                alike[place] = their_leaf == overlap.argmax()
        benefit = self._scores[:, arm] - self._scores[:, rival]
        errors = self._in_errors(benefit * alike, benefit * alike, rows.mass * alike)
        spread = self._spread((benefit * inside)[None], rows.mass * inside)[0]
        return errors * float(spread / rows.mass[inside].sum()) * self._scale

    @property
    def half_samples(self) -> int:
        return len(self.others) if self._personalises else 0

    @property
    def _stand_ins(self) -> Mapping[str, StandInRows]:
        return self.search.effects.of_sites.stand_ins if self.search.effects else {}

    @cached_property
    def _samples(self) -> list[tuple[ScoredRows, int]]:
        """Each sample's rows on the driver, and how many it has in all."""
        learner, samples = self.search.learner, {"": self.search.scored[0], **self.search.sites}
        return [
            (samples[name].held, samples[name].dataset.rows)
            if name in samples
            else (_scored(self._stand_ins[name], learner), len(self._stand_ins[name].arm))
            for name in ("", *self.lent)
        ]

    @cached_property
    def rows(self) -> ScoredRows:
        """The rows on the driver, with scores that are net of costs and weighted. Without `lent`, the primary's."""
        samples = [held for held, _ in self._samples]
        if not self.lent:
            return samples[0]
        shares, parts = [max(1 - sum(self.lent.values()), 0), *self.lent.values()], []
        for rows, share in zip(samples, shares, strict=True):
            weight = share / (rows.mass.sum() or 1)
            scores, unused = (
                weight * rows.scores[:, :, :1],
                dict.fromkeys(("units", "seen", "shift_response", "subgroup")),
            )
            parts.append(replace(rows, scores=scores, weight=weight * rows.mass, **unused))  # type: ignore[arg-type]
        return replace(ScoredRows.join(parts), units=patient_numbers(samples))

    @cached_property
    def _scale(self) -> float:
        """What turns an amount on the driver's rows into one on all rows."""
        held = len(self.rows) / sum(rows for _, rows in self._samples)
        is_from_sample = self._personalises and self.search.final.residualised is not None
        return (held if is_from_sample else held**0.5) / (self.share if self._personalises else 1) ** 0.5

    @cached_property
    def _scores(self) -> Floats:
        return self.search.learner.settings.sign * self.rows.scores[:, :, 0]

    @cached_property
    def _by_lot(self) -> Floats:
        """Each row's score if the rule's arms were dealt by lot. Of rules that fit no noise, it cancels the most."""
        return self._scores @ np.bincount(self._arms, minlength=self._scores.shape[1]) / len(self.rows)

    @cached_property
    def _given_care(self) -> Floats:
        rows, learner = self.rows, self.search.learner
        assert rows.outcome is not None
        return (learner.settings.sign * rows.outcome - learner.costs[rows.given]) * rows.mass

    @cached_property
    def _arms(self) -> Ints:
        return self.rule._arm(self.rows.features)

    @cached_property
    def _personalises(self) -> bool:
        return bool(np.ptp(self._arms[: len(self._samples[0][0])]))

    def _assignment(self, rule: Rule) -> Assignment:
        return Assignment.of(self.search.learner.eligibility.exceptions.on(rule))

    @cached_property
    def _choices(self) -> _Choices:
        """What the halves chose that chose as the rule did: among splits, or among the arms for all."""
        rows, learner = self.rows, self.search.learner
        halves = islice(halves_of(learner.settings.seed), len(self.others) if self._personalises else _AMONG_ARMS)
        sides = np.array([np.bincount(cells, minlength=CELLS) * 2 - 1 for cells in halves]).reshape(-1, CELLS)
        cell = cell_of_scored(rows)
        if self._personalises:
            by_half = [other._arm(rows.features) for other in self.others]
            turns = [turn for turn, arms in enumerate(by_half) if np.ptp(arms)]
            earned = np.array([self._earned(by_half[turn]) for turn in turns]).reshape(-1, len(rows))
            return _Choices(earned, sides[turns].astype(np.int8)[:, cell], np.ones(len(turns)), turns)
        arms = np.union1d(np.flatnonzero(learner.caps == 1), self._arms[:1])
        chooser = (replace(self, lent={}) if self.lent else self).pooling(self.choosers)  # as the search weighed them
        by_cell = np.array([np.bincount(cell_of_scored(chooser.rows), chooser._scores[:, arm], CELLS) for arm in arms])
        chose = (by_cell @ (sides > 0).T).argmax(axis=0) == np.arange(len(arms))[:, None]
        return _Choices(self._scores[:, arms].T, (chose @ sides)[:, cell], chose.sum(axis=1))

    def _earned(self, arms: Ints) -> Floats:
        return np.take_along_axis(self._scores, arms[:, None], axis=1)[:, 0]

    def _in_errors(self, looks: Floats, gains: Floats, mass: Floats) -> float:
        """Returns how much better the choices' `looks` are inside their halves, in standard errors of their `gains`."""
        inside_less_outside = np.einsum("cr,cr->", _centred(looks, mass), self._choices.sides)
        spread = self._choices.halves @ self._spread(gains, mass)
        return max(2**0.5 * float(inside_less_outside / spread), 0.0) if spread else _UNMEASURED

    def _spread(self, gains: Floats, mass: Floats) -> Floats:
        """Returns the standard error of each sum of gains, with a patient's rows taken together."""
        centred = _centred(gains, mass)
        if self._patient is not None and len(centred):
            centred = np.array([np.bincount(self._patient, each) for each in centred])
        return np.sqrt(np.einsum("hr,hr->h", centred, centred))

    @cached_property
    def _patient(self) -> Ints | None:
        return None if self.rows.units is None else np.unique(self.rows.units, return_inverse=True)[1]


def _scored(rows: StandInRows, learner: PolicyLearner) -> ScoredRows:
    """Returns stand-ins as the search holds a sample's scores."""
    eligibility, sign = learner.eligibility, learner.settings.sign
    scored = rows.scored(learner.features.of_rows(rows.x, eligibility.encoding.layout.covariates), eligibility)
    return scored.less(sign * learner.costs).as_permitted()


def _centred(gains: Floats, mass: Floats) -> Floats:
    total = mass.sum(axis=-1, keepdims=True)
    return gains - mass * (gains.sum(axis=-1, keepdims=True) / np.where(total > 0, total, 1))
