"""The optimism of a learned rule: how much better it looks on the rows that chose it than it is.

The search is repeated on a random half of the patients, and the rule that it finds is valued on that half and on the
other. The mean difference is the optimism of a search of half the size. Counted in standard errors, that is the
optimism of the whole search too if there is nothing to find, and more than it otherwise. So it errs on the safe side.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice

import numpy as np

from coda_spark.arrays import Bools, Floats, Ints
from coda_spark.estimation.scored_rows import ScoredRows
from coda_spark.estimation.valuation import Valuation
from coda_spark.estimation.value_pass import Assignment
from coda_spark.policy.half_searches import MOST_HALVES, HalfSamples
from coda_spark.policy.halves import THOROUGH, halves_of, in_half
from coda_spark.policy.learned import Learned
from coda_spark.policy.learning import LearnedRule
from coda_spark.rules.rule import Rule

_UNMEASURED = 2.5  # standard errors, for a choice that no half makes again. That is about what a search of noise shows


@dataclass(frozen=True)
class Optimism:
    """A rule, and its like from each half. Amounts are in the outcome's units, and positive whatever `direction` is."""

    search: LearnedRule
    rule: Rule
    others: Sequence[Rule]  # from each of `halves_of(seed)` in turn
    share: float  # as in `HalfSamples`

    @staticmethod
    def of(search: LearnedRule, halves: HalfSamples, pick: Callable[[Learned], Rule] | None = None) -> Optimism:
        """Returns the optimism of the printed rule, or of another that `pick` takes from a search's findings."""
        if pick is None or pick(search.final) == search.final.rule:
            others = [each.rule for each in halves.learned[: halves.for_optimism]]
            return Optimism(search, search.final.rule, others, halves.share)
        return Optimism(search, pick(search.final), list(map(pick, halves.learned[:THOROUGH])), halves.share)

    def corrected(self, valuation: Valuation, rival: Ints | None = None) -> Valuation:
        """Returns the rule's value and gains less their optimism. With a `rival`, the value is a gain over its arms."""
        rows, sign = self.rows, self.search.learner.settings.sign
        over_arms = [self.of_gain(np.full(len(rows), arm)) for arm in range(rows.scores.shape[1])]
        # The mean of the arms was not chosen, so the value has the optimism of the gain over that.
        value = float(np.mean(over_arms)) if rival is None else self.of_gain(rival)
        gains = [*over_arms, self.of_gain(None)] if valuation.differences else []
        fits = zip([valuation.value, *valuation.differences], [value, *gains], strict=True)
        first, *differences = (replace(fit, optimism=sign * amount) for fit, amount in fits)
        return replace(valuation, value=first, differences=differences)

    def of_gain(self, rival: Ints | None, among: Bools | None = None) -> float:
        """Returns the optimism of the gain over an arm for each row, or with None over the care that was given.

        With `among`, it is the mean gain of those rows.
        """
        kept = np.ones(len(self.rows), bool) if among is None else among
        mass = self.rows.mass * kept
        # Of two arms for all, an interval for their difference holds whichever leads, and so does each mean's.
        is_of_two = len(self._free_arms) <= 2 and self._is_between_arms(self._arms if rival is None else rival)
        if is_of_two or not mass.any():
            return 0.0
        theirs = self._given_care if rival is None else self._earned(rival)
        gain = (self._earned(self._arms) - theirs) * kept
        looks = self._inside_less_outside((self._earned_on_halves - self._by_lot) * kept, mass)
        spreads = self._spread((self._earned_on_halves - theirs) * kept, mass)
        amount = _in_errors(looks, spreads) * float(self._spread(gain[None], mass)[0] / mass.sum()) * self._scale
        if self._is_between_arms(rival):  # an arm that leads by chance is no likelier to be the worse for it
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
        alike = np.zeros((len(self._turns), len(rows)), bool)
        for place, turn in enumerate(self._turns):
            theirs = self._assignment(self.others[turn])
            their_leaf, count = theirs.leaf(rows), len(theirs.arms)
            both = np.bincount(their_leaf[inside], minlength=count)
            overlap = both / (np.bincount(their_leaf, minlength=count) + inside.sum() - both)
            if (overlap := overlap * np.equal(theirs.arms, arm)).any():
                alike[place] = their_leaf == overlap.argmax()
        benefit = self._scores[:, arm] - self._scores[:, rival]
        looks = self._inside_less_outside(benefit * alike, rows.mass * alike)
        errors = _in_errors(looks, self._spread(benefit * alike, rows.mass * alike))
        spread = self._spread((benefit * inside)[None], rows.mass * inside)[0]
        return errors * float(spread / rows.mass[inside].sum()) * self._scale

    @property
    def half_samples(self) -> int:
        return len(self.others) if self._personalises else 0

    @property
    def rows(self) -> ScoredRows:
        """The primary's rows on the driver, with scores that are net of costs and weighted."""
        return self.search.scored[0].held

    def _is_between_arms(self, rival: Ints | None) -> bool:
        return not self._personalises and rival is not None and not np.ptp(rival)

    @cached_property
    def _scale(self) -> float:
        """What turns an amount on the driver's rows into one on all rows."""
        held = len(self.rows) / self.search.scored[0].dataset.rows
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
    def _free_arms(self) -> Ints:
        return np.flatnonzero(self.search.learner.caps == 1)

    @cached_property
    def _arms(self) -> Ints:
        return self.rule._arm(self.rows.features)

    @cached_property
    def _personalises(self) -> bool:
        return bool(np.ptp(self._arms))

    def _assignment(self, rule: Rule) -> Assignment:
        return Assignment.of(self.search.learner.eligibility.exceptions.on(rule))

    @cached_property
    def _sides(self) -> np.ndarray:
        """Halves x rows: 1 in the half, and -1 outside it."""
        count = len(self.others) if self._personalises else max(MOST_HALVES, len(self.others))
        halves = islice(halves_of(self.search.learner.settings.seed), count)
        return np.array([2 * in_half(self.rows, cells) - 1 for cells in halves], np.int8).reshape(count, len(self.rows))

    @cached_property
    def _choices(self) -> dict[int, Ints]:
        """Each row's arm by the halves that chose as the rule did: among splits, or among the arms for all."""
        if self._personalises:
            by_half = (other._arm(self.rows.features) for other in self.others)
            return {turn: arms for turn, arms in enumerate(by_half) if np.ptp(arms)}
        arms = np.union1d(self._free_arms, self._arms[:1])
        best = arms[((self._sides > 0) @ self._scores[:, arms]).argmax(axis=1)]
        return {turn: np.broadcast_to(arm, len(self.rows)) for turn, arm in enumerate(best)}

    @property
    def _turns(self) -> list[int]:
        return list(self._choices)

    @cached_property
    def _earned_on_halves(self) -> Floats:
        return np.array(list(map(self._earned, self._choices.values()))).reshape(-1, len(self.rows))

    def _earned(self, arms: Ints) -> Floats:
        return np.take_along_axis(self._scores, arms[:, None], axis=1)[:, 0]

    def _inside_less_outside(self, gains: Floats, mass: Floats) -> Floats:
        """Returns, for each half's gains, their sum in it less their sum outside it, about their mean."""
        return np.einsum("hr,hr->h", _centred(gains, mass), self._sides[self._turns])

    def _spread(self, gains: Floats, mass: Floats) -> Floats:
        """Returns the standard error of each sum of gains, with a patient's rows taken together."""
        centred = _centred(gains, mass)
        if self._patient is not None and len(centred):
            centred = np.array([np.bincount(self._patient, each) for each in centred])
        return np.sqrt(np.einsum("hr,hr->h", centred, centred))

    @cached_property
    def _patient(self) -> Ints | None:
        return None if self.rows.units is None else np.unique(self.rows.units, return_inverse=True)[1]


def _centred(gains: Floats, mass: Floats) -> Floats:
    total = mass.sum(axis=-1, keepdims=True)
    return gains - mass * (gains.sum(axis=-1, keepdims=True) / np.where(total > 0, total, 1))


def _in_errors(looks: Floats, spreads: Floats) -> float:
    """Returns the mean optimism of the halves, in standard errors of a half."""
    return max(2**0.5 * float(looks.sum() / spreads.sum()), 0.0) if spreads.any() else _UNMEASURED
