"""What a row earns in the search, and the three forms in which a learner is given that."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from coda_spark.arrays import Bools, Floats, Ints
from coda_spark.data.dataset import Dataset
from coda_spark.estimation.scored_rows import Scored, ScoredRows, patient_numbers
from coda_spark.rules.rule import Rule

_SCORE_STEPS = 2.0**40  # in one standard deviation of the outcome
_EFFECT_STEPS = 2.0**30  # in the largest loss
_MOST = 2.0**60  # the largest total loss that the search can add up


class Adjustment(NamedTuple):
    """How the primary's scores are calibrated while the search moves the rule."""

    beta: Floats
    offset: Floats | float = 0.0  # for each arm: what stands in for the auxiliary rows in the paper's Step 2


UNCALIBRATED = Adjustment(np.zeros(0))


class ScoreRewards:
    """A row of sample j earns (v - beta' z) / N_j. As integers, these add up alike on any partitioning."""

    def __init__(
        self, adjustment: Adjustment, place: int, columns: Sequence[int], rows: int, samples: int, scale: float
    ) -> None:
        """These are the rewards of the sample at this `place`. The primary, at 0, has the controls of all sources."""
        controls, rows = len(columns) - 1, max(rows, 1)
        start = max(0, place - 1) * controls
        self.columns = columns  # of the sample's scores: v, and its controls
        self.weights = np.append(1, -adjustment.beta[start : start + controls])
        self.offset = adjustment.offset
        self.scale = scale / rows
        self.most = _MOST / samples / rows  # so that no beta, however wild, can overflow a total

    def loss(self, rows: ScoredRows) -> Ints:
        """Returns each row's shortfall from its best arm, as arms x rows."""
        scores = np.tensordot(self.weights, rows.only(self.columns).scores.T, 1)
        reward = (scores - np.reshape(self.offset, (-1, 1))) * self.scale
        return np.rint(np.minimum(reward.max(axis=0) - reward, self.most)).astype(np.int64)


@dataclass(frozen=True)
class SearchRows:
    """Rows on the driver, with what each earns under each arm. Only the primary's count towards caps and `min_leaf`."""

    features: Floats
    rewards: Floats  # rows x arms
    loss: Ints  # arms x rows: the shortfall from the row's best reward, on a fine grid
    primary: Bools
    mass: Floats  # the sampling weight, and 0 in a source
    permitted: Ints | None  # rows x arms, as in `Exceptions`
    min_leaf: int
    patients: Callable[[], Ints | None] = lambda: None  # numbers each row's patient, where some have several
    is_sample: bool = False  # of rows that will all be searched next

    @staticmethod
    def of_rewards(features: Floats, rewards: Floats, mass: Floats, permitted: Ints | None, least: int) -> SearchRows:
        """Returns the primary's rows with these rewards, for leaves of at `least` so many rows."""
        shortfall = rewards.max(axis=1) - rewards.T
        loss = np.rint(shortfall * (_EFFECT_STEPS / (shortfall.max(initial=0) or 1))).astype(np.int64)
        return SearchRows(features, rewards, loss, np.ones(len(features), bool), mass, permitted, least)

    @staticmethod
    def of_scores(samples: Sequence[ScoredRows], adjustment: Adjustment, scale: float, least: int) -> SearchRows:
        """Returns the rows of all these samples, the primary first, with their calibrated scores as rewards."""
        losses = [
            ScoreRewards(adjustment, place, range(rows.scores.shape[2]), len(rows), len(samples), scale).loss(rows)
            for place, rows in enumerate(samples)
        ]
        features, loss = np.hstack([rows.features.T for rows in samples]).T, np.hstack(losses)
        primary = np.arange(len(features)) < len(samples[0])
        mass = np.pad(samples[0].mass, (0, len(features) - len(samples[0])))
        by_sample = [rows.permitted for rows in samples if rows.permitted is not None]
        permitted, patients = np.vstack(by_sample) if by_sample else None, partial(patient_numbers, samples)
        return SearchRows(features, -loss.T.astype(float), loss, primary, mass, permitted, least, patients)

    def value(self, arm: Ints) -> float:
        """Returns the mean reward if each row gets this arm."""
        return float(self.rewards[np.arange(len(arm)), arm].mean())

    @cached_property
    def best_value(self) -> float:
        """The value if each row got its own best arm, which no rule can beat."""
        return self.value(self.rewards.argmax(axis=1))

    @property
    def best_arm(self) -> int:
        return int(self.rewards.sum(axis=0).argmax())


class FittedRewards(NamedTuple):
    """Fitted effects as rewards. They have no noise to average out, so a search of some of the rows serves."""

    searched: SearchRows
    price: float  # in value, of one split
    every_depth: bool  # if not, the search stops where no deeper tree could pay
    all_rows: Callable[[], SearchRows]
    ranked_rows: Callable[[], SearchRows]  # all, by an effect that tells patients apart however weak the evidence


class Objective(NamedTuple):
    """The rewards of all rows, the engine's too: either primary-only or calibrated."""

    scored: Sequence[Scored]
    scale: float
    adjustment: Adjustment
    start: Rule | None = None  # the best rule on the driver's rows, if those were searched

    def rewards(self, place: int) -> ScoreRewards:
        """Returns the rewards of the sample at this `place`."""
        columns, rows = self.scored[place].columns.places, self.scored[place].dataset.rows
        return ScoreRewards(self.adjustment, place, columns, rows, len(self.scored), self.scale)

    def only(self, features: Sequence[int]) -> Objective:
        """Returns the objective on the features at these places."""
        return Objective(_mapped(self.scored, partial(_with_features, places=features)), self.scale, self.adjustment)


def to_search(scored: Sequence[Scored], costs: Floats) -> list[Scored]:
    """Returns the scores as a search adds them up: less each arm's signed cost, after exceptions, and weighted."""
    return _mapped(scored, partial(net_scores, costs=costs))


def _mapped(scored: Sequence[Scored], change: Callable[[ScoredRows], ScoredRows]) -> list[Scored]:
    return [replace(each, table=each.table.mapped(change), held=change(each.held)) for each in scored]


def net_scores(rows: ScoredRows, costs: Floats) -> ScoredRows:
    return rows.less(costs).as_permitted().weighted()


def _with_features(rows: ScoredRows, places: Sequence[int]) -> ScoredRows:
    return replace(rows, features=rows.features.T[list(places)].T)


def reward_scale(primary: Dataset) -> float:
    """Returns the factor that puts scores on the integer grid of the search."""
    outcome = primary.profile.numbers["y"]  # its range also covers outliers that were not sampled
    return _SCORE_STEPS / max(float(primary.training.y.std()), (outcome.high - outcome.low) / outcome.count**0.5)
